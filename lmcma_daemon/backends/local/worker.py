"""The loop of a worker process, and the messages between it and the daemon."""

import contextlib
import faulthandler
import io
import mmap
import os
import pickle
import resource
import signal
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError, ResourceError
from lmcma_daemon.objective.command.call import Command
from lmcma_daemon.objective.command.persistent import PersistentCommand
from lmcma_daemon.objective.context import NO_CONTEXT, Context
from lmcma_daemon.objective.outcomes import (
    Failure,
    Outcome,
    checked,
    checked_batch,
    end_stray_fork,
    raised,
)
from lmcma_daemon.objective.sources import imported_files
from lmcma_daemon.objective.spec import Loaded, ObjectiveSpec
from lmcma_daemon.os_errors import explained

from .generators import reseeding_those_used

# Each message is one packet, so that a worker's death never leaves half of one.
LONGEST_MESSAGE = 2**16  # the most constraints and metrics take 50 KB
REQUEST = struct.Struct("qqq")  # rows, {index} and {worker}; then the Context, if that is new
REPLY = struct.Struct("cdq")  # one of the tags below, a value, the peak memory; then any data
READY = b"R"  # with the modules that the objective has imported
VALUE = b"V"  # of one row
MEASURED = b"M"  # of one row, with constraints or metrics
ROW_FAILED = b"F"
CALL_FAILED = b"C"
UNUSABLE = b"U"  # the objective cannot be loaded
NO_ROOM = b"N"
STARTING = b"S"  # a persistent command is being started
STARTED = b"B"  # it has begun to read
WARNING = b"W"  # for the log

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)

Call = Callable[[int, Context, int, int], Outcome]  # of rows, the context, {index} and {worker}


def map_points(file: int, spec: ObjectiveSpec) -> tuple[mmap.mmap, Floats, Any]:
    """The shared buffer: a call's points, and for a batch, their numbers in the run."""
    mapping, rows = mmap.mmap(file, 0), spec.batch or 1
    points = np.frombuffer(mapping, spec.dtype, rows * spec.dimension).reshape(rows, -1)
    return mapping, points, np.frombuffer(mapping, np.int64, rows, -(-points.nbytes // 8) * 8)


def decode_failure(text: bytes) -> Failure:
    from_outside, kind, message = text.decode().split("\0", 2)
    return Failure(kind, message, from_outside == "1")


def serve_spawned(channel: int, points: int, spec_file: int, scratch: str) -> None:
    with open(spec_file, "rb") as file:
        spec = pickle.load(file)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True, errors="backslashreplace")
    faulthandler.enable()
    serve(channel, points, spec, scratch, inherited=0)


def serve_forked(
    channel: int, points: int, spec: ObjectiveSpec, scratch: str, threads: int | None
) -> None:
    if "numpy.random" in sys.modules:
        np.random.seed()  # or every worker would draw the same noise
    if threads:
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))  # for what loads later
        with contextlib.suppress(ImportError):  # BLAS is loaded, and past reading the environment
            __import__("threadpoolctl").threadpool_limits(threads)
    serve(channel, points, spec, scratch, inherited=_peak(resource.RUSAGE_SELF))


def serve(
    channel: int, points_file: int, spec: ObjectiveSpec, scratch: str, inherited: int
) -> None:
    """Answer requests until the daemon hangs up. `inherited` bytes are a library caller's own."""
    _reset_signals()
    os.set_inheritable(channel, False)
    worker = _Worker(channel, points_file, spec, inherited)
    try:
        with explained("The objective's folder"):
            modules = worker.load(Path(scratch) if scratch else None)
        worker.say(READY, modules)
        worker.answer_requests()
    except InputError as error:
        worker.say(UNUSABLE, str(error))
    except ResourceError as error:
        worker.say(NO_ROOM, str(error))
    except ConnectionError:  # the daemon is gone
        pass
    for command in worker.persistent:
        command.close()


class _Worker:
    """The objective and its validation, loaded in this process, and the channel to the daemon."""

    def __init__(self, channel: int, points_file: int, spec: ObjectiveSpec, inherited: int) -> None:
        self._channel, self._spec, self._inherited = channel, spec, inherited
        _, self._points, self._numbers = map_points(points_file, spec)
        os.close(points_file)
        self._pid = os.getpid()
        self._touched = 0  # rows of the shared buffer that count towards our resident size
        self._calls: list[Call] = []  # for `spec.parts`
        self._ran_command = False
        self._warnings: set[str] = set()
        self.persistent: list[PersistentCommand] = []

    def load(self, scratch: Path | None) -> str:
        """Return the objective's own modules. Those that only its validation needs are not its."""
        spec = self._spec
        if scratch:
            try:
                scratch.mkdir(0o700)
            except OSError as error:
                raise ResourceError(
                    f"Cannot create {scratch}: {error.strerror}. Set TMPDIR to a folder with room."
                ) from None
        if spec.folder and spec.folder.is_dir():  # a Dask worker's host may not have it
            os.chdir(spec.folder)
        loaded: Loaded = {}
        for one in spec.parts:
            self._calls.append(
                (self._command if one.command else self._function)(one, loaded, scratch)
            )
            if one is spec:
                modules = imported_files(spec)
        return modules

    def answer_requests(self) -> None:
        context, reseed = NO_CONTEXT, self._spec.reseed
        # Allocating room for a long message would slow down the calls that never get one.
        longest = LONGEST_MESSAGE if any(one.wants_totals for one in self._spec.parts) else 400
        while request := os.read(self._channel, longest):
            rows, number, label = REQUEST.unpack_from(request)
            if len(request) > REQUEST.size:
                context = Context(*pickle.loads(request[REQUEST.size :]))
            if rows > self._touched:
                self._touched = rows
            call = self._calls[context.validating]
            if reseed:
                with reseeding_those_used():
                    outcome, reseed = call(rows, context, number, label), False
            else:
                outcome = call(rows, context, number, label)
            flush_output()
            end_stray_fork(self._pid)
            if isinstance(outcome, Failure):
                self._fail(CALL_FAILED, outcome)
                continue
            for result in outcome:
                if isinstance(result, float):
                    self._reply(VALUE, result)
                elif isinstance(result, Failure):
                    self._fail(ROW_FAILED, result)
                else:
                    self._reply(MEASURED, data=pickle.dumps(tuple(result), 5))

    def say(self, tag: bytes, text: str = "") -> None:
        self._reply(tag, data=text.encode(errors="backslashreplace"))

    def _fail(self, tag: bytes, failure: Failure) -> None:
        self.say(tag, f"{failure.from_outside:d}\0{failure.kind}\0{failure.text}")

    def _reply(self, tag: bytes, value: float = 0.0, data: bytes = b"") -> None:
        own, child = _peak(resource.RUSAGE_SELF), _peak(resource.RUSAGE_CHILDREN)
        # A child's peak starts from its parent's, so a smaller one says nothing about the child.
        peak = own + (child if child > own or self._ran_command else 0)
        if self.persistent:  # the kernel counts only the children that have ended
            running = sum(command.peak for command in self.persistent)
            peak = peak + running if self._ran_command else max(peak, own + running)
        peak -= self._inherited + self._touched * self._spec.point_bytes
        os.write(self._channel, REPLY.pack(tag, value, peak) + data)

    def _command(self, spec: ObjectiveSpec, loaded: Loaded, scratch: Path | None) -> Call:
        assert spec.command
        assert scratch
        if spec.origin not in loaded:
            where = spec.command, spec.input_format, spec.folder, scratch, f"{spec.section}.command"
            if spec.persistent:
                self.persistent.append(PersistentCommand(*where, listener=self))
            loaded[spec.origin] = self.persistent[-1] if spec.persistent else Command(*where)
        command: Command = loaded[spec.origin]

        def call(rows: int, context: Context, number: int, label: int) -> Outcome:
            self._ran_command |= not spec.persistent
            return [command.evaluate(self._points[0], context, number, label, spec.check)]

        return call

    def _function(self, spec: ObjectiveSpec, loaded: Loaded, scratch: Path | None) -> Call:
        function, points, check = spec.load(loaded, scratch), self._points, spec.check

        def call(rows: int, context: Context, number: int, label: int) -> Outcome:
            # A copy, because the objective may keep its x.
            try:
                x = (points[:rows] if spec.batch else points[0]).copy()
                if spec.provide:
                    numbers = self._numbers[:rows] if spec.batch else number
                    result = function(x, **context.keywords(spec.provide, numbers, label))
                else:
                    result = function(x)
                return (
                    checked_batch(result, rows, check) if spec.batch else [checked(result, check)]
                )
            except BaseException as error:
                end_stray_fork(self._pid, error)
                return raised(error)

        return call

    # What a persistent command tells the daemon in the middle of a call

    def on_starting(self) -> None:
        self.say(STARTING)

    def on_started(self) -> None:
        self.say(STARTED)

    def on_warning(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self.say(WARNING, text)


def _reset_signals() -> None:
    """Die of a signal rather than raise, so that the daemon can tell it from a failure."""
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    # SIGUSR1 asks the daemon to finish what is in flight, and a scheduler sends it to us as well.
    signal.signal(signal.SIGUSR1, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))


def _peak(who: int) -> int:
    return resource.getrusage(who).ru_maxrss * 1024


def flush_output() -> None:
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except (OSError, ValueError, AttributeError):  # the objective closed or replaced them
        pass
