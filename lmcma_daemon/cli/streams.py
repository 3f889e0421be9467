"""The command's standard streams, which escape whatever would steer a terminal."""

import os
import sys
from collections.abc import Iterable
from typing import Any, TextIO

from lmcma_daemon.quoting import printable


class _Escaping:
    """Stands before a stream of text or bytes, so it covers click, tracebacks and other loggers."""

    def __init__(self, stream: Any) -> None:
        self.unescaped = stream
        if hasattr(stream, "buffer"):
            self.buffer = _Escaping(stream.buffer)

    def write(self, data: Any) -> int:
        if isinstance(data, str):
            self.unescaped.write(printable(data))
        else:
            self.unescaped.write(printable(str(data, "utf-8", "backslashreplace")).encode())
        return len(data)

    def writelines(self, lines: Iterable[Any]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unescaped, name)


def set_up_streams() -> None:
    # A closed standard descriptor would be taken by the next file, and then written to.
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
        setattr(sys, ("stdin", "stdout", "stderr")[fd], os.fdopen(fd, "w" if fd else "r"))
    os.close(fd)
    for name in ("stdout", "stderr"):
        if hasattr(stream := getattr(sys, name), "reconfigure"):
            stream.reconfigure(errors="replace")  # a σ that the locale lacks becomes a `?`
        setattr(sys, name, _Escaping(stream))


def unescaped(stream: TextIO) -> TextIO:
    """The stream itself, for the live view, whose own escapes are meant."""
    return getattr(stream, "unescaped", stream)


def echo_path(path: os.PathLike[str]) -> None:
    """Print a path. A script gets its very bytes, UTF-8 or not, unless they steer a terminal."""
    name = os.fsencode(path)
    text = name.decode(errors="ignore")
    if text.encode() == name or sys.stdout.isatty() or printable(text) != text:
        print(os.fspath(path))
    else:
        unescaped(sys.stdout).buffer.write(name + b"\n")
