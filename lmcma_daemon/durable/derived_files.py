"""Files that repeat what the state holds, for people: config.toml, history.csv and points."""

import io
import itertools
import json
import tomllib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.config import Config, from_stored, live_table, to_toml
from lmcma_daemon.errors import DamageError
from lmcma_daemon.os_errors import explained
from lmcma_daemon.run import history
from lmcma_daemon.run.run import Run
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.sealed import checksum

_EXPLANATION = (
    b"# The settings in force. To change them, use `lmcma resume --set`, edit the file that you\n"
    b"# gave to `lmcma run`, or edit this one and give it to `lmcma run`.\n\n"
)
# The TOML leaves out each default, and a later release may have another.
_LIVE = b"\n# For `lmcma repair`: "
_LINES = 64  # of the history, written at a time


def _first_line(body: bytes) -> bytes:
    return f"# checksum {checksum(body)}".encode()


def write_config(directory: RunDirectory, config: Config) -> None:
    live = json.dumps(live_table(config))
    body = _EXPLANATION + to_toml(config).encode() + _LIVE + f"{live}\n".encode()
    disk.save(directory.config, _first_line(body) + b"\n" + body)


def check_config(directory: RunDirectory) -> None:
    """Refuse a config.toml that has changed: an edit cannot be told from damage."""
    if directory.config.exists():
        with explained(directory.config):
            first, _, body = directory.config.read_bytes().partition(b"\n")
        if first != _first_line(body):
            raise DamageError(
                f"{directory.config} is damaged or was edited (to use an edit, give the file to "
                "`lmcma run`)."
            )


def read_live_settings(directory: RunDirectory) -> Json | None:
    """Those in config.toml, or None unless it is there as it was written."""
    try:
        check_config(directory)
        _, found, text = directory.config.read_bytes().rpartition(_LIVE)
        # The file of a run that has yet to be migrated has no such line.
        return live_table(from_stored(json.loads(text) if found else tomllib.loads(text.decode())))
    except (DamageError, FileNotFoundError):
        return None


def write_history(directory: RunDirectory, rows: Floats, columns: Sequence[str]) -> None:
    lines, size = history.as_lines(rows, columns), 0
    with disk.creating(directory.history, durable=False) as file:
        while text := b"".join(itertools.islice(lines, _LINES)):
            file.write(size, text)
            size += len(text)


def npy_header(array: Floats) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return header.getvalue()


def write_npy(path: Path, array: Floats) -> None:
    header = npy_header(array)
    with disk.creating(path) as file:
        file.write(0, header)
        file.write(len(header), disk.as_bytes(array))


def write_points(directory: RunDirectory, run: Run) -> None:
    """The results of a finished run."""
    write_npy(directory.best, run.search.answer_x)
    if run.validation and run.validation.best_x is not None:
        write_npy(directory.validated, run.validation.best_x)


def check_npy(path: Path, array: Floats) -> None:
    header, stored = npy_header(array), np.empty_like(array)
    with disk.File(path) as file:
        file.read_into(len(header), stored)
        if file.read(0, len(header)) != header or checksum(stored) != checksum(array):
            raise DamageError(f"{path} is not the run's {path.stem} point.")
