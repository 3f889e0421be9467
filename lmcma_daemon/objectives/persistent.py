"""A command that stays alive, and answers each line of input. This runs inside a worker.

A line must never be taken for the result of another point. So unless results repeat their index, a
request is sent only once the command is reading, and all that it printed before then is stray.
"""

import contextlib
import fcntl
import json
import mmap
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
from lmcma_daemon.objectives.results import Result
from lmcma_daemon.objectives.stdin_watch import StdinWatch, family, is_running, peak_bytes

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
_FIND_SECONDS = 1.0  # for a busy command to be seen waiting for input
_PATIENCE_SECONDS = 10.0  # before a silence gets a warning
_EXIT_SECONDS = 1.5  # within the two that a worker has to end


class Listener(Protocol):
    """Is told what the daemon must know before the evaluation has ended."""

    def on_starting(self) -> None:
        """The command is about to be started."""

    def on_started(self) -> None:
        """It has begun to read: the timeout counts from now."""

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
        answer = None
        while answer is None:  # one that has ended before it read is no fault of this point's
            if not self._session and (failure := self._start(worker)):
                return failure
            assert self._session
            answer = self._session.ask(self._request(x, context, number, worker), number)
            self.peak = max(self.peak, self._session.peak())
            if not isinstance(answer, Answer):
                self.close()
        if isinstance(answer, Failure):
            return answer
        return checked(answer, lambda answer: check(answer.result()))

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
        # Made once: at this size, malloc would map and unmap memory for each read.
        self._buffer = memoryview(mmap.mmap(-1, _PIPE_BYTES))
        self._watch: StdinWatch | None = None
        self._form = Form.NONE  # the surest that it has answered in
        self._ahead = 0  # bytes of the next request that have been sent
        self._nap = _FIRST_NAP
        self._family: list[int] = []
        self._family_until = self._peak_until = 0.0
        self._last: int | None = None  # the index that it has answered last
        self._was_waiting = True  # at the end of that answer, or of its start-up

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
        for waited in self._looks():
            busy = is_running(self._process.pid)  # on a loaded host, it may not be back there yet
            self._watch = StdinWatch.find(self._process.pid, self._stdin, self._stdout)
            if self._watch or waited > (_FIND_SECONDS if busy else _TICK):
                return
            time.sleep(max(self._nap, 0.005))

    def ask(self, request: Iterator[bytes], number: int) -> Answer | Failure | None:
        """Send a request, and return an answer that has a result. Otherwise it is of no more use.

        None if it has answered before, and has ended without reading this request.
        """
        indexed = self._form == Form.INDEXED
        told_apart = indexed and number != self._last  # a retry or a validation may repeat one
        if not (self._was_waiting or told_apart or self.await_reading()):
            return None
        answer, was_sent = Answer(number, indexed), self._send(request)
        heard = 0.0  # when the last line came that may be the result
        for waited in self._looks():
            before = answer.form, answer.count
            _show(answer.take(self._read(self._nap if answer.form else _TICK)))
            if before != (answer.form, answer.count):
                heard, self._nap = waited + _TICK, _FIRST_NAP / 2
            if answer.form == Form.INDEXED:
                self._was_waiting = False
                break
            os.sched_yield()  # its line has woken us, perhaps on its core and before its next read
            self._was_waiting = bool(answer.form or waited > _TICK) and self._is_waiting()
            status = None if self._was_waiting else self._process.poll()
            if done := self._was_waiting or status is not None:  # all of it is in the pipe now
                _show(answer.take(self._read(0) + b"\n" * (status == 0)))  # an exit ends its line
            if status is not None and self._last is not None and (not was_sent or self._unread()):
                return None
            if status and answer.form < Form.JSON:  # a number may be the error's code
                return ended("the command", status)
            if done and answer.form:
                if self._form or status is not None or self._is_whole(answer):
                    break
                continue
            if status is not None:
                text = f"the command ended with no result. {answer.why_none()}"
                return Failure("no output", text)
            if done:
                if self._is_alone():
                    return self._silence(answer)
                self._stop_watching()
            if self._watch:
                continue
            # The end of the answer cannot be seen, so the first one shows what form to expect.
            if self._form and answer.form >= self._form:
                break
            if answer.form and not self._form:
                if waited > heard + _SETTLE_SECONDS:
                    if answer.count == 1:
                        break
                    text = f"the command printed {answer.count} lines that may each be its result"
                    return Failure("several results", f"{text}. {_INDEX}")
                if answer.count == 1:
                    self._listener.on_started()  # this wait is ours, and not the timeout's
            elif waited > _PATIENCE_SECONDS and not indexed and (answer.form or not self._form):
                self._warn_of_silence(answer)
        self._warn_of_doubt(answer)
        self._form, self._last = max(self._form, answer.form), number
        return answer

    def peak(self) -> int:
        """The sum of the peaks of its processes, or 0 if that was read only a moment ago."""
        if (now := time.monotonic()) < self._peak_until:
            return 0
        self._peak_until = now + 2 * _TICK
        if now > self._family_until:
            self._family, self._family_until = list(family(self._process.pid)), now + 10.0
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

    def _send(self, request: Iterator[bytes]) -> bool:
        """Write a line, or return False. Output is dropped meanwhile, or both might block."""
        ahead, self._ahead = self._ahead, 0
        for piece in _joined(request):
            rest, ahead = memoryview(piece)[ahead:], 0
            while rest:
                try:
                    rest = rest[os.write(self._stdin, rest) :]
                except BlockingIOError:
                    if self._has_ended():
                        return False
                    select.select(self._printing, [self._stdin], [], _TICK)
                    _show(self._read(0))
                except BrokenPipeError:
                    return False
        return True

    def _is_whole(self, answer: Answer) -> bool:
        """Whether nothing follows the first answer, though it may have other threads to print.

        If something does, it works while it waits for input, and its waiting proves nothing.
        """
        if self._is_alone():
            return True
        before = answer.form, answer.count
        for waited in self._looks():
            self._listener.on_started()  # this wait is ours, and not the timeout's
            _show(answer.take(self._read(self._nap)))
            if before != (answer.form, answer.count):
                self._stop_watching()
                return False
            if waited > _SETTLE_SECONDS:
                break
        return True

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
            f"slow. {doubt if answer.form else NO_ANSWER}"
        )

    def _warn_of_doubt(self, answer: Answer) -> None:
        if Form.NONE < self._form < Form.INDEXED and answer.other_index:
            self._listener.on_warning(
                f"The persistent command's result for evaluation {answer.other_index} came after "
                "another line had been taken for it, so that value is wrong. Until its first "
                "result, let it print bare numbers only to standard error."
            )
        elif answer.count > 1 and answer.form < Form.INDEXED:
            self._listener.on_warning(
                "The persistent command printed several lines that may each be the result of one "
                f"evaluation, and the last was taken. {_INDEX}"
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
        if not (size := os.readv(self._stdout, [self._buffer])):
            self._printing = []
        return bytes(self._buffer[:size])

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
            return self._watch is not None and self._watch.is_alone()
        return False

    def _stop_watching(self) -> None:
        self._watch, self._was_waiting = None, False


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
