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

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError, ResourceError
from lmcma_daemon.objectives.command import Command
from lmcma_daemon.objectives.outcomes import (
    Failure,
    Outcome,
    checked,
    checked_batch,
    end_stray_fork,
    raised,
)
from lmcma_daemon.objectives.sources import imported_files
from lmcma_daemon.objectives.spec import ObjectiveSpec
from lmcma_daemon.os_errors import explained

# Each message is one packet, so that a worker's death never leaves half of one.
REQUEST = struct.Struct("qqqq")  # rows, then {index}, {seed} and {worker}
REPLY = struct.Struct("cdq")  # one of the tags below, a value, the peak memory; then any text
READY = b"R"  # with the modules that the objective has imported
VALUE = b"V"  # of one row
ROW_FAILED = b"F"
CALL_FAILED = b"C"
UNUSABLE = b"U"  # the objective cannot be loaded
NO_ROOM = b"N"

Call = Callable[[int, int, int, int], Outcome]


def map_points(file: int, spec: ObjectiveSpec) -> tuple[mmap.mmap, Floats]:
    mapping = mmap.mmap(file, 0)
    return mapping, np.frombuffer(mapping).reshape(-1, spec.dimension)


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


def serve_forked(channel: int, points: int, spec: ObjectiveSpec, threads: int | None) -> None:
    if "numpy.random" in sys.modules:
        np.random.seed()  # or every worker would draw the same noise
    if threads:
        with contextlib.suppress(ImportError):  # BLAS is loaded, and past reading the environment
            __import__("threadpoolctl").threadpool_limits(threads)
    serve(channel, points, spec, "", inherited=_peak(resource.RUSAGE_SELF))


def serve(
    channel: int, points_file: int, spec: ObjectiveSpec, scratch: str, inherited: int
) -> None:
    """Answer requests until the daemon hangs up. `inherited` bytes are a library caller's own."""
    _reset_signals()
    os.set_inheritable(channel, False)
    _, points = map_points(points_file, spec)
    os.close(points_file)
    worker = os.getpid()
    touched = 0  # rows of the shared buffer that count towards this process's resident size

    def reply(tag: bytes, value: float = 0.0, text: str = "") -> None:
        own, child = _peak(resource.RUSAGE_SELF), _peak(resource.RUSAGE_CHILDREN)
        # A child's peak starts from its parent's, so a smaller one says nothing about the child.
        peak = own + (child if child > own or spec.command else 0)
        peak -= inherited + 8 * touched * spec.dimension
        os.write(channel, REPLY.pack(tag, value, peak) + text.encode(errors="backslashreplace"))

    def fail(tag: bytes, failure: Failure) -> None:
        reply(tag, text=f"{failure.from_outside:d}\0{failure.kind}\0{failure.text}")

    try:
        with explained("The objective's folder"):
            call = _load(spec, points, scratch)
        reply(READY, text=imported_files(spec))
        while request := os.read(channel, REQUEST.size):
            rows, index, seed, label = REQUEST.unpack(request)
            touched = max(touched, rows)
            outcome = call(rows, index, seed, label)
            flush_output()
            end_stray_fork(worker)
            if isinstance(outcome, Failure):
                fail(CALL_FAILED, outcome)
                continue
            for result in outcome:
                if isinstance(result, Failure):
                    fail(ROW_FAILED, result)
                else:
                    reply(VALUE, result)
    except InputError as error:
        reply(UNUSABLE, text=str(error))
    except ResourceError as error:
        reply(NO_ROOM, text=str(error))
    except ConnectionError:  # the daemon is gone
        pass


def _load(spec: ObjectiveSpec, points: Floats, scratch: str) -> Call:
    if scratch:
        try:
            os.mkdir(scratch, 0o700)
        except OSError as error:
            raise ResourceError(
                f"Cannot create {scratch}: {error.strerror}. Set TMPDIR to a folder with room."
            ) from None
    if spec.folder and spec.folder.is_dir():  # a Dask worker's host may not have it
        os.chdir(spec.folder)
    if spec.command:
        command = Command(spec.command, spec.input_format, spec.folder, Path(scratch))
        return lambda rows, index, seed, label: [
            command.evaluate(points[0], spec.maximize, index=index, seed=seed, worker=label)
        ]
    function = spec.load(Path(scratch) if scratch else None)

    worker = os.getpid()

    def call(rows: int, index: int, seed: int, label: int) -> Outcome:
        # A copy, because the objective may keep its x.
        try:
            if spec.batch:
                return checked_batch(function(points[:rows].copy()), rows, spec.maximize)
            return [checked(function(points[0].copy()), spec.maximize)]
        except BaseException as error:
            end_stray_fork(worker, error)
            return raised(error)

    return call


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
