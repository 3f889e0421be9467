import errno
import os

import pytest

from lmcma_daemon.errors import ResourceError
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.sealed import seal, unseal
from tests.durable.faults import FailingOs


def test_after_a_failed_sync_a_file_takes_no_write_and_no_second_sync(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "os", failing := FailingOs(0, errno.EIO))
    with disk.File(tmp_path / "file", os.O_RDWR | os.O_CREAT) as file:
        for attempt in (file.sync, file.sync, lambda: file.write(0, b"more")):
            with pytest.raises(ResourceError, match="Input/output error"):
                attempt()
    assert failing.calls == ["fdatasync"]


@pytest.mark.parametrize("call", range(3))
def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, call):
    disk.save(tmp_path / "file", b"old")
    monkeypatch.setattr(disk, "os", FailingOs(call, errno.ENOSPC))
    with pytest.raises(ResourceError, match="Make room"):
        disk.save(tmp_path / "file", b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_file_system_that_cannot_sync_folders_is_usable(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "os", failing := FailingOs(3, errno.EINVAL))
    disk.save(tmp_path / "file", b"new")
    assert failing.hit == str(tmp_path) and (tmp_path / "file").read_bytes() == b"new"


def test_every_bit_of_a_sealed_record_counts():
    sealed = seal({"a": {"b": "}"}}, 48)
    assert unseal(sealed) == {"a": {"b": "}"}}
    for bit in range(8 * len(sealed)):
        assert unseal((int.from_bytes(sealed) ^ 1 << bit).to_bytes(len(sealed))) is None
