"""Wakes the control thread: on a signal, or when a watched file may have changed."""

import contextlib
import os
import select
import signal
from pathlib import Path

from watchdog.events import (
    FileClosedEvent,
    FileCreatedEvent,
    FileMovedEvent,
    FileSystemEvent,
    FileSystemEventHandler,
)
from watchdog.observers import Observer


class Bell(FileSystemEventHandler):
    """Events are only hints. A poll each second covers network file systems, which give none."""

    def __init__(self) -> None:
        self._read, self._write = os.pipe()
        os.set_blocking(self._write, False)
        # Python's own handlers wait for the main thread, which may be inside the objective's C.
        signal.set_wakeup_fd(self._write, warn_on_full_buffer=False)
        self._endings: tuple[str, ...] = ()
        self._observer = Observer()
        self._observer.start()

    def watch(self, folder: Path, ending: str) -> None:
        self._endings += (ending,)
        kinds: list[type[FileSystemEvent]] = [FileClosedEvent, FileCreatedEvent, FileMovedEvent]
        with contextlib.suppress(OSError):  # out of inotify instances, say
            self._observer.schedule(self, str(folder), event_filter=kinds)

    def on_any_event(self, event: FileSystemEvent) -> None:
        if os.fsdecode(event.dest_path or event.src_path).endswith(self._endings):
            self.ring()

    def ring(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._write, b"\0")

    def wait(self, seconds: float) -> list[int]:
        """Returns the signals that have come."""
        poller = select.poll()
        poller.register(self._read, select.POLLIN)
        return list(filter(None, os.read(self._read, 4096))) if poller.poll(1000 * seconds) else []
