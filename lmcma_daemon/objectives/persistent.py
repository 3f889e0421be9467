"""A command that stays alive, and answers each line of input. This runs inside a worker.

A line must never be taken for the result of another point. So a request is sent only once the
command is reading, and all that it printed before then is stray.
"""

import contextlib
import fcntl
import json
import os
import select
import subprocess
import sys
import termios
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.objectives.answer import Answer, Form
from lmcma_daemon.objectives.command import Command, as_text, end_group
from lmcma_daemon.objectives.context import Context
from lmcma_daemon.objectives.outcomes import Check, Failure, checked, ended
from lmcma_daemon.objectives.printed import parse_result
from lmcma_daemon.objectives.results import Result
from lmcma_daemon.objectives.stdin_watch import StdinWatch, family, peak_bytes

_FLUSH = (
    "Flush standard output after each result: fflush(stdout) in C, flush=True in Python's print, "
    "flush(6) in Fortran."
)
_INDEX = 'Print JSON that repeats the "index" of the request, and no other line is taken for it.'
NO_ANSWER = f"If the command did print its result, that has not arrived. {_FLUSH}"

_PIPE_BYTES = 2**20  # all that a pipe can hold
_SHOWN_BYTES = 4000  # of each read's stray output, for the log
_FIRST_NAP, _TICK = 5e-5, 0.05  # seconds between looks at the command: they double
_SETTLE_SECONDS = 0.5  # for more to follow the first answer, where its end cannot be seen
_PATIENCE_SECONDS = 10.0  # before a silence gets a warning
_EXIT_SECONDS = 1.5  # within the two that a worker has to end


class Listener(Protocol):
    """Is told what the daemon must know before the evaluation has ended."""

    def on_starting(self) -> None:
        """The command is about to be started."""

    def on_started(self) -> None:
        """It has begun to read."""

    def on_warning(self, text: str) -> None:
        """Something is worth a line in the log, once."""


class PersistentCommand(Command):
    """An executable that is started for the first point, and again whenever it has ended."""

    def __init__(
        self,
        words: tuple[str, ...],
        input_format: str,
        folder: Path | None,
        scratch: Path,
        key: str,
        listener: Listener,
    ) -> None:
        super().__init__(words, input_format, folder, scratch, key)
        if unknown := sorted(self._uses & {"index", "seed", "output"}):
            raise InputError(
                f"{key}: a persistent command is started once, so it has no {{{unknown[0]}}}. Take "
                'that out: it reads "index" and "seed" in each line, and prints its result.'
            )
        self._listener = listener
        self._session: _Session | None = None
        self._context: Context | None = None
        self._totals = ""  # of that context, as JSON
        self.peak = 0  # of the running command and its children, in bytes

    def evaluate(
        self, x: Floats, context: Context, number: int, worker: int, check: Check
    ) -> Result | Failure:
        if self._format != "text" or "input" in self._uses:
            self._prepare(x)
        # One that has ended since its last answer is no fault of this point's.
        if self._session and not self._session.await_reading():
            self.close()
        if not self._session and (failure := self._start(worker)):
            return failure
        assert self._session
        line = self._session.ask(self._request(x, context, number, worker), number)
        self.peak = max(self.peak, self._session.peak())
        if isinstance(line, Failure):
            self.close()
            return line
        return checked(line, lambda text: check(_without_index(text)))

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.end()

    def _start(self, worker: int) -> Failure | None:
        self._listener.on_starting()
        try:
            self._session = session = _Session(self._filled(worker=worker), self._listener)
        except OSError as error:
            return Failure("no start", f"the command could not be started: {error}")
        if session.await_reading():
            session.find_reader()
            self._listener.on_started()
            return None
        self._session = None
        failure = ended("the command", session.end())
        return failure._replace(
            text=f"{failure.text} before it read its standard input. A persistent command reads a "
            "line there for each evaluation."
        )

    def _request(self, x: Floats, context: Context, number: int, worker: int) -> Iterator[bytes]:
        """One line of JSON, in pieces, since that of a long point has megabytes."""
        if context is not self._context:
            self._context = context
            self._totals = json.dumps(context.totals or {}, default=lambda array: array.tolist())
        yield (
            f'{{"index": {number}, "seed": {context.seed}, "generation": {context.generation}, '
            f'"worker": {worker}, '
        ).encode() + b'"validation": true, ' * context.validating
        if self._format == "text":
            yield b'"x": ['
            yield from as_text(x, ", ")
            yield b"]"
        else:
            yield f'"input": {json.dumps(str(self._input), ensure_ascii=False)}'.encode(
                errors="surrogateescape"
            )
        yield f', "totals": {self._totals}}}\n'.encode()


def _without_index(line: str) -> object:
    result = parse_result(line)
    if isinstance(result, dict):
        result.pop("index", None)
    return result


class _Session:
    """One process of a persistent command, from its start to its end."""

    def __init__(self, words: list[str], listener: Listener) -> None:
        self._listener = listener
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(words, 0, stdin=pipe, stdout=pipe, process_group=0)
        assert self._process.stdin
        assert self._process.stdout
        self._stdin, self._stdout = self._process.stdin.fileno(), self._process.stdout.fileno()
        os.set_blocking(self._stdin, False)
        self._printing = [self._stdout]  # until it closes that
        self._watch: StdinWatch | None = None
        self._form = Form.NONE  # the surest that it has answered in
        self._ahead = 0  # bytes of the next request that have been sent
        self._nap = _FIRST_NAP
        self._family: list[int] = []
        self._family_until = 0.0

    def await_reading(self) -> bool:
        """Wait until it reads, and drop what it has printed so far. False if it ends first.

        Unless it can be seen to wait, it is sent the request's first byte, and has to take that.
        """
        if not self._is_waiting():
            try:
                self._ahead = os.write(self._stdin, b"{")
            except BrokenPipeError:
                return False
            for waited in self._looks():
                if not self._unread():
                    break
                if self._has_ended():
                    return False
                if waited > 6 * _PATIENCE_SECONDS:
                    self._listener.on_warning(
                        "The persistent command has not read its standard input for a minute. "
                        "Unless it is still busy, make it read a line there for each evaluation."
                    )
                _show(self._read(self._nap))
        _show(self._read(0))
        return True

    def find_reader(self) -> None:
        """Look for the process that has taken the first byte, and now waits for the rest."""
        for pause in (0.0, 0.005, 0.05):
            time.sleep(pause)
            if watch := StdinWatch.find(self._process.pid, self._stdin, self._stdout):
                self._watch = watch
                return

    def ask(self, request: Iterator[bytes], number: int) -> str | Failure:
        """Send a request, and return the line with its result. After a failure, it is of no use."""
        answer = Answer(number, self._form == Form.INDEXED)
        self._send(request)
        heard = 0.0  # when the last line came that may be the result
        for waited in self._looks():
            # Looked at before the pipe is read, so that nothing it printed can still be missing.
            over = self._has_ended()
            done = over or (bool(answer.form or waited > _TICK) and self._is_waiting())
            before = answer.form, answer.count
            nap = 0 if done else self._nap if answer.form else _TICK
            status = self._process.returncode
            _show(answer.take(self._read(nap) + b"\n" * (status == 0)))  # an exit ends its line
            if before != (answer.form, answer.count):
                heard, self._nap = waited + nap, _FIRST_NAP
            if status and answer.form < Form.JSON:  # a number may be the error's code
                return ended("the command", status)
            if answer.form == Form.INDEXED or (done and answer.form):
                break
            if over:
                return Failure(
                    "no output", f"the command ended with no result. {answer.why_none()}"
                )
            if done and self._is_alone():
                return self._silence(answer)
            if not self._watch and answer.form >= max(self._form, Form.LOOSE):
                if self._form:
                    break
                if waited > heard + _SETTLE_SECONDS:
                    if answer.count == 1:
                        break
                    text = f"the command printed {answer.count} lines that may each be its result"
                    return Failure("several results", f"{text}. {_INDEX}")
            if waited > _PATIENCE_SECONDS and (not self._form or answer.form or answer.passed_over):
                self._warn_of_silence(answer)
        if answer.count > 1 and answer.form < Form.INDEXED:
            self._listener.on_warning(
                "The persistent command printed several lines that may each be the result of one "
                f"evaluation, and the last was taken. {_INDEX}"
            )
        self._form = max(self._form, answer.form)
        return answer.line

    def peak(self) -> int:
        """The sum of the peaks of its processes, which are looked for once a second."""
        if time.monotonic() > self._family_until:
            self._family = list(family(self._process.pid))
            self._family_until = time.monotonic() + 1.0
        return sum(map(peak_bytes, self._family))

    def end(self, answer: Answer | None = None) -> int:
        """Close its input, give it a moment to exit, and kill what is left. Return its status."""
        process = self._process
        assert process.stdin
        assert process.stdout
        if not process.stdin.closed:
            process.stdin.close()
            for waited in self._looks():
                over = self._has_ended() or waited > _EXIT_SECONDS
                output = self._read(0 if over else self._nap)
                _show(answer.take(output) if answer else output)
                if over:
                    break
            end_group(process)
            process.kill()  # it may have left its group
            process.stdout.close()
        return process.wait()

    def _send(self, request: Iterator[bytes]) -> None:
        """Write a line of any length. Its output is read meanwhile, or both might block."""
        ahead, self._ahead = self._ahead, 0
        for piece in _joined(request):
            rest, ahead = memoryview(piece)[ahead:], 0
            while rest:
                try:
                    rest = rest[os.write(self._stdin, rest) :]
                except BlockingIOError:
                    if self._has_ended():
                        return
                    select.select(self._printing, [self._stdin], [], _TICK)
                    _show(self._read(0))
                except BrokenPipeError:
                    return

    def _silence(self, answer: Answer) -> Failure:
        """The failure of a command that waits for its next line, and has not answered this one."""
        why = answer.why_none()
        self.end(answer)  # whereupon it writes out what it holds
        if answer.form:
            text = f"the command's result arrived only once its input was closed. {_FLUSH}"
            return Failure("no flush", f"{text} Answer each line before you read the next.")
        return Failure("no output", f"the command waits for input, with no result printed. {why}")

    def _warn_of_silence(self, answer: Answer) -> None:
        doubt = f"It has printed a line that may not be its result. {_INDEX}"
        self._listener.on_warning(
            f"The persistent command has not answered in {_PATIENCE_SECONDS:g} s, and may just be "
            f"slow. {doubt if answer.form or answer.passed_over else NO_ANSWER}"
        )

    def _looks(self) -> Iterator[float]:
        """The seconds since the first look, for ever. `_nap` is how long to wait for the next."""
        began, self._nap = time.monotonic(), _FIRST_NAP
        while True:
            yield time.monotonic() - began
            self._nap = min(_TICK, 2 * self._nap)

    def _read(self, seconds: float) -> bytes:
        if not select.select(self._printing, [], [], seconds)[0]:
            return b""
        if not (output := os.read(self._stdout, _PIPE_BYTES)):
            self._printing = []
        return output

    def _unread(self) -> bool:
        return any(fcntl.ioctl(self._stdin, termios.FIONREAD, bytes(4)))

    def _has_ended(self) -> bool:
        return self._process.poll() is not None

    def _is_waiting(self) -> bool:
        try:
            return self._watch is not None and not self._unread() and self._watch.is_waiting()
        except OSError:  # the reader has ended, and another may take its place
            self._watch = None
            if self._form < Form.INDEXED:
                self._form = Form.NONE  # so that the next answer has to settle
            return False

    def _is_alone(self) -> bool:
        with contextlib.suppress(OSError):
            if self._watch and self._watch.is_alone():
                return True
        self._watch = None  # its waiting proves nothing after all
        return False


def _joined(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes in larger pieces, so that a short line is one write."""
    held = b""
    for piece in pieces:
        held += piece
        if len(held) >= 2**16:
            yield held
            held = b""
    yield held


def _show(output: bytes) -> None:
    """Pass stray output on to the daemon, which logs the first of it, and the last on a failure."""
    if output.strip():
        with contextlib.suppress(OSError):
            os.write(sys.__stdout__.fileno() if sys.__stdout__ else 1, output[-_SHOWN_BYTES:])
