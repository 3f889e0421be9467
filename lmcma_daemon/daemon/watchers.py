"""How the control thread learns of signals and of changed files."""

import contextlib
import os
import select
import signal
import time
from pathlib import Path

from watchdog.events import (
    FileClosedEvent,
    FileCreatedEvent,
    FileMovedEvent,
    FileSystemEvent,
    FileSystemEventHandler,
)
from watchdog.observers import Observer

from lmcma_daemon.config.files import MAX_CONFIG_BYTES

_SAVING_SECONDS = 0.25  # for which a saved file must stay the same


class Wakeup(FileSystemEventHandler):
    """A wait that ends on a signal, on `wake`, or when a watched file may have changed.

    File events are only hints. A poll each second covers network file systems, which give none.
    """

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
            self.wake()

    def wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._write, b"\0")

    def wait(self, seconds: float) -> list[int]:
        """Wait at most this long, and return the signals that have come."""
        poller = select.poll()
        poller.register(self._read, select.POLLIN)
        return list(filter(None, os.read(self._read, 4096))) if poller.poll(1000 * seconds) else []


class ConfigWatch:
    """Notices that the config file has been saved, however the editor does it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen = self._read()

    def _read(self) -> bytes | None:
        try:
            with self._path.open("rb") as file:
                return file.read(MAX_CONFIG_BYTES + 1)
        except OSError:
            return None

    def changed(self) -> bool:
        """Whether it has new content. A missing, empty or changing file is still being saved."""
        content = self._read()
        if not content or content == self._seen:
            return False
        time.sleep(_SAVING_SECONDS)
        if self._read() != content:
            return False
        self._seen = content
        return True
