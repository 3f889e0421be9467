"""A run is no more open than the file that its settings came from."""

import os
import shutil
import stat
import struct

import pytest

from lmcma_daemon import InputError, minimize
from lmcma_daemon.storage import access, disk
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from tests.project import wait_for

JOB = "runs/job"
TEAM, STRANGERS = 4242, 4343
as_root = pytest.mark.skipif(os.geteuid(), reason="only root can give files to any group")


@pytest.fixture(autouse=True)
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def modes(folder):
    """The bits for the group and for others, of the folder and all that is in it."""
    return {stat.S_IMODE(path.stat().st_mode) & 0o77 for path in (folder, *folder.rglob("*"))}


def test_every_file_is_private_from_the_start_and_so_are_forks(project):
    project.configure(stop={"max_evaluations": 60})
    (project.folder / "job.toml").chmod(0o600)
    project.run_dir.mkdir(parents=True)
    (project.folder / "model.py").write_text(
        "import pathlib\n"
        f"assert not pathlib.Path({JOB!r}).stat().st_mode & 0o77\n"
        "def loss(x): return x @ x if x[0] < 3 else 1 / 0"
    )
    project.lmcma("run", "job.toml")
    snapshot = project.lmcma("snapshot", JOB).stdout.strip()
    (project.run_dir / "config.toml").write_text("damaged")
    project.lmcma("repair", JOB)
    assert {"failures", "damaged", "daemon.log", "control"} < set(os.listdir(project.run_dir))
    assert modes(project.run_dir) == {0}
    (project.folder / "job.toml").unlink()
    for number, source in enumerate((JOB, shutil.copy(snapshot, project.folder))):
        project.lmcma("fork", source, f"fork{number}")
        assert modes(project.folder / f"fork{number}") == {0}


@pytest.mark.parametrize("start", [("run", "job.toml"), ("resume", JOB, "--foreground")])
def test_an_open_run_stays_open_until_its_config_is_closed(project, start):
    project.configure(stop={"max_evaluations": 20}).lmcma("run", "job.toml")
    assert modes(project.run_dir) == {0o55, 0o44}  # though pytest's folder above both is closed
    (project.folder / "job.toml").chmod(0o600)
    project.lmcma("fork", JOB, "fork")
    assert "is closed to users" in project.lmcma(*start).stderr
    assert modes(project.run_dir) == modes(project.folder / "fork") == {0}


def test_a_live_run_is_closed_before_it_takes_an_edit_of_a_closed_config(project):
    daemon = project.configure(objective={"args": {"pause": 0.01}}).daemon()
    wait_for(lambda: project.beat().get("evaluations"))
    (project.folder / "job.toml").chmod(0o600)
    project.configure(stop={"max_evaluations": 1})
    assert daemon.wait(60) == 0 and modes(project.run_dir) == {0}


def run_from(tmp_path, prepare):
    """A run with one early file and two later ones, whose config `prepare` has had."""
    (config := tmp_path / "home" / "my.toml").parent.mkdir()
    config.touch()
    prepare(config)
    (tmp_path / "link.toml").symlink_to(config)
    with Lock(directory := RunDirectory(tmp_path / "run")) as lock:
        lock.keep_log = True
        directory.keep_as_private_as(tmp_path / "link.toml")
        disk.make_directory(directory.snapshots)
        disk.save(directory.snapshots / "late.h5", b"")
    return directory.path


@pytest.mark.parametrize(
    ("file", "folder", "expected"),
    [
        (0o644, 0o711, {0o55, 0o44}),
        (0o644, 0o700, {0}),
        (0o644, 0o750, {0o50, 0o40}),
        (0o640, 0o755, {0o50, 0o40}),
        (0o604, 0o755, {0}),
    ],
)
def test_the_configs_own_mode_counts_and_that_of_its_folder(tmp_path, file, folder, expected):
    run = run_from(tmp_path, lambda config: (config.chmod(file), config.parent.chmod(folder)))
    assert modes(run) == expected


def for_the_team(config):
    os.chown(config, -1, TEAM)
    config.chmod(0o640)


@as_root
def test_the_configs_group_reads_the_run_and_gains_no_right_to_write(tmp_path):
    os.umask(0o002)
    run = run_from(tmp_path, for_the_team)
    assert modes(run) == {0o50, 0o40}
    assert {path.stat().st_gid for path in (run, *run.rglob("*"))} == {TEAM}


@as_root
def test_a_group_that_cannot_be_given_the_run_is_not_replaced_by_another(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    def prepare(config):
        for_the_team(config)
        monkeypatch.setattr(os, "chown", refuse)

    assert modes(run_from(tmp_path, prepare)) == {0}


def test_group_bits_that_are_only_the_mask_of_an_acl_open_nothing(tmp_path):
    def for_one_user(config):
        entries = (1, 6, -1), (2, 4, STRANGERS), (4, 0, -1), (16, 4, -1), (32, 0, -1)
        acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
        try:
            os.setxattr(config, "system.posix_acl_access", acl)
        except OSError as error:
            pytest.skip(f"this file system has no ACLs: {error}")
        assert stat.S_IMODE(config.stat().st_mode) == 0o640

    assert modes(run_from(tmp_path, for_one_user)) == {0}


def test_a_folder_that_cannot_be_closed_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "narrow", lambda *_: None)  # as on a file system without modes
    with pytest.raises(InputError, match="cannot be closed"):
        run_from(tmp_path, lambda config: config.chmod(0o600))
    assert not (tmp_path / "run" / "snapshots").exists()


def test_a_programs_args_are_in_none_of_its_files(tmp_path):
    secret = {"password": "SECRET9"}
    settings = {"args": secret, "validation": {"args": {"token": "SECRET9"}}, "max_generations": 2}
    minimize(lambda x, **_: x @ x, [1, 2], directory=tmp_path, **settings)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) > 5 and not any(b"SECRET9" in path.read_bytes() for path in files)


def test_credentials_that_come_with_a_set_close_the_run_and_no_usage_error_shows_them(project):
    address = "objective.scheduler=ws://me:SECRET@127.0.0.1:9"
    project.configure(stop={"max_generations": 1}).lmcma("run", "job.toml")
    project.lmcma("fork", JOB, "next", "--set", address)
    assert modes(project.folder / "next") == {0} != modes(project.run_dir)
    error = project.lmcma("plan", "job.toml", address, status=2).stderr
    assert "***@127.0.0.1" in error and "SECRET" not in error
