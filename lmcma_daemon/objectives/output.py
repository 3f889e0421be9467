"""What an objective prints: the start goes to the log, and the rest is dropped."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from lmcma_daemon.objectives.interrupt import Interrupt

log = logging.getLogger("lmcma_daemon")
_CHARACTERS, _ENTRIES = 4000, 20


class OutputLog:
    """Logs the first few lines that the objective prints."""

    def __init__(self) -> None:
        self._room = _CHARACTERS
        self._entries = _ENTRIES

    def show(self, text: str | bytes) -> None:
        if self._room <= 0:
            return
        text = text[: self._room]
        self._room -= len(text)
        if text.strip():
            readable = text if isinstance(text, str) else text.decode(errors="replace")
            log.info("The objective printed: %s", readable.strip())
            self._entries -= 1
        if self._room <= 0 or not self._entries:
            self._room = 0
            log.info("From here on, what the objective prints is not logged.")

    @contextmanager
    def capture(self, interrupt: Interrupt) -> Iterator[None]:
        """Redirect what an objective inside the daemon prints, which could fill the log file."""
        with (
            redirect_stdout(_Stream(sys.stdout, self, interrupt)),
            redirect_stderr(_Stream(sys.stderr, self, interrupt)),
        ):
            yield


class _Stream:
    """Takes the objective's writes, and passes on those of the daemon and its other threads."""

    def __init__(self, stream: Any, output: OutputLog, interrupt: Interrupt) -> None:
        self._stream, self._output, self._interrupt = stream, output, interrupt
        self._thread = threading.get_ident()
        self._line = ""

    def write(self, text: str) -> int:
        if not self._interrupt.in_objective or threading.get_ident() != self._thread:
            return int(self._stream.write(text))
        self._line += text[:_CHARACTERS]
        if "\n" in text or len(self._line) >= _CHARACTERS:
            line, self._line = self._line, ""
            self._interrupt.in_objective = False  # logging is not to be abandoned half way
            try:
                self._output.show(line)
            finally:
                self._interrupt.in_objective = True
        return len(text)

    def flush(self) -> None:
        self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
