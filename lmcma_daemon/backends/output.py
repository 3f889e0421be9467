"""What an objective prints: the start goes to the log, and the rest is dropped."""

import logging
import sys
import threading
from typing import Any

from lmcma_daemon.objective.interrupt import Interrupt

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


class Capture:
    """Redirects what an objective inside the daemon prints, which could fill the log file.

    It is entered for each generation, so it keeps its streams.
    """

    def __init__(self, output: OutputLog, interrupt: Interrupt) -> None:
        self._out, self._err = _Stream(output, interrupt), _Stream(output, interrupt)

    def __enter__(self) -> None:
        out, err = self._out, self._err
        out.stream, err.stream = sys.stdout, sys.stderr
        out.thread = err.thread = threading.get_ident()
        sys.stdout, sys.stderr = out, err

    def __exit__(self, *exception: object) -> None:
        sys.stdout, sys.stderr = self._out.stream, self._err.stream


class _Stream:
    """Takes the objective's writes, and passes on those of the daemon and its other threads."""

    def __init__(self, output: OutputLog, interrupt: Interrupt) -> None:
        self._output, self._interrupt = output, interrupt
        self.stream: Any = None
        self.thread = 0  # the objective's
        self._line = ""

    def write(self, text: str) -> int:
        if not self._interrupt.in_objective or threading.get_ident() != self.thread:
            return int(self.stream.write(text))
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
        self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)
