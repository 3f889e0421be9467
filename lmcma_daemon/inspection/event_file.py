"""A run's file of TensorBoard events, which only grows.

A TensorBoard that is running keeps its place in each file, so it would miss one that was replaced.
TensorBoard's library encodes the events, and never sees a path, which it might take for a URL.
"""

import contextlib
import fcntl
import io
import os
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from lmcma_daemon.durable.metadata import RunInfo
from lmcma_daemon.errors import InputError, LockError
from lmcma_daemon.os_errors import explained
from lmcma_daemon.storage import access, disk

_HEADER, _FOOTER = struct.Struct("<Q4x"), 4  # around an event: its length, and two checksums


class Row(NamedTuple):
    step: int
    seconds: float
    scalars: dict[str, float]


class EventFile:
    """The one event file in a folder, open for one writer."""

    def __init__(self, folder: Path, info: RunInfo, readers: access.Readers = None) -> None:
        self.run_id, self._began = info.run_id, float(info.stored["created_at"])
        path = folder / f"events.out.tfevents.{self._began:.0f}.lmcma-{info.run_id:x}"
        _prepare_folder(path, readers)
        self._file = disk.File(path, os.O_RDWR | os.O_CREAT)
        self._size, self._wall_time = 0, self._began
        self._shown: dict[int, int] = {}  # a hash of the scalars at each step, in rising order
        try:
            self._lock()
            if not self._file.size:
                access.narrow(self._file.fd, readers)
            with explained(path):
                self._read()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def update(self, rows: Sequence[Row]) -> None:
        """Add the rows that are new, and write again from the first that has changed, if any.

        A row changes when its validation comes in, or when a repaired run takes another course.
        """
        events: list[Event] = []
        last = next(reversed(self._shown), -1)
        if not self._size:  # the Python loader ignores the first START of a run
            events += Event(wall_time=self._began, file_version="brain.Event:2"), self._start(0)
        for step, seconds, scalars in rows:
            values = [Summary.Value(tag=tag, simple_value=x) for tag, x in scalars.items()]
            event = Event(step=step, summary=Summary(value=values))
            if step <= last:
                if self._shown.get(step) in (None, _digest(event)):
                    continue
                events.append(self._start(step))
                self._wall_time = self._began
            # After a crash, the running time may be a little behind what has been shown.
            event.wall_time = max(self._began + seconds, self._wall_time)
            events.append(event)
            last, self._wall_time = step, event.wall_time
        records = io.BytesIO()
        for event in events:
            RecordWriter(records).write(event.SerializeToString())
            self._note(event)
        self._file.write(self._size, records.getvalue())
        self._size += records.tell()

    def _start(self, step: int) -> Event:
        """The event that makes TensorBoard drop what it has from `step` on."""
        start = SessionLog(status=SessionLog.START)
        return Event(wall_time=self._began, step=step, session_log=start)

    def _note(self, event: Event) -> None:
        while self._shown and next(reversed(self._shown)) >= event.step:
            self._shown.popitem()
        if event.HasField("summary"):
            self._shown[event.step], self._wall_time = _digest(event), event.wall_time

    def _lock(self) -> None:
        try:
            fcntl.flock(self._file.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockError(
                f"Another export is writing this run to {self._file.path.parent}. "
                "Let it go on, or end it first."
            ) from None
        except OSError:
            pass  # some file systems have no locks

    def _read(self) -> None:
        """Take in an earlier export, and cut off an event that it left unfinished."""
        end = self._file.size
        with contextlib.suppress(DecodeError, struct.error):
            while True:
                (length,) = _HEADER.unpack(self._file.read(self._size, _HEADER.size))
                after = self._size + _HEADER.size + length + _FOOTER
                if not length or after > end:
                    break
                self._note(Event.FromString(self._file.read(self._size + _HEADER.size, length)))
                self._size = after
        if not self._shown:  # the opening events may be incomplete
            self._size = 0
        os.ftruncate(self._file.fd, self._size)


def _digest(event: Event) -> int:
    return hash(event.summary.SerializeToString())


def _prepare_folder(path: Path, readers: access.Readers) -> None:
    """Make the file's folder. TensorBoard would join all its event files into one set of curves."""
    folder = path.parent
    with explained(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Name a folder for TensorBoard's events.")
        if not folder.exists():
            folder.mkdir(parents=True, exist_ok=True)
            access.narrow(folder, readers)
        others = [file for file in folder.glob("*tfevents*") if file != path and file.is_file()]
    if others:
        raise InputError(
            f"{folder} holds the events of another run, in {min(others).name}, and TensorBoard "
            f"would mix the two. Give each run its own folder, such as {folder / 'NAME'}, or "
            "delete that file."
        )
