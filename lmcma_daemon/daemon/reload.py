"""Notices that the config file has been saved, however the editor does it."""

import time
from pathlib import Path

from lmcma_daemon.config.files import MAX_CONFIG_BYTES

_SETTLE_SECONDS = 0.25


class ConfigWatch:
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
        """A file that is missing, empty or still changing is in the middle of being saved."""
        content = self._read()
        if not content or content == self._seen:
            return False
        time.sleep(_SETTLE_SECONDS)
        if self._read() != content:
            return False
        self._seen = content
        return True
