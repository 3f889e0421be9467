"""The real commands, called in a fork of a warm interpreter: thousands of them cost little."""

import contextlib
import gc
import io
import json
import logging
import os
import pickle
import signal
import sys
import traceback
from functools import partialmethod
from typing import NamedTuple

import h5py  # noqa: F401 (these imports are paid once, before the forks)
import tomli_w

import lmcma_daemon.daemon.serve
import lmcma_daemon.durable.repair
import lmcma_daemon.inspection.export
import lmcma_daemon.inspection.summary  # noqa: F401
from lmcma_daemon.cli import main
from lmcma_daemon.config import to_table
from lmcma_daemon.durable.writer import DurableRun
from tests.durable.runs import config_of


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def lmcma(*arguments):
    """Call it within `isolated`: a daemon takes over the signals. A traceback is raised here."""
    out, err, log = io.StringIO(), io.StringIO(), logging.getLogger("lmcma_daemon")
    sys.argv, log.handlers = ["lmcma", *map(str, arguments)], []
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main()
        except SystemExit as end:
            return Result(end.code or 0, out.getvalue(), err.getvalue())


def succeed(*arguments):
    result = lmcma(*arguments)
    assert result.status == 0, (arguments, result)
    return result


class Child:
    """Runs a function in a process of its own. If that hangs, SIGALRM ends it."""

    def __init__(self, function, *arguments, seconds=300):
        reader, writer = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            try:
                gc.freeze()  # or a collection would copy every inherited page
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(seconds)
                try:
                    answer = function(*arguments), None
                except BaseException:
                    answer = None, traceback.format_exc()
                with open(writer, "wb") as pipe:
                    pickle.dump(answer, pipe)
            finally:
                os._exit(0)
        os.close(writer)
        self._reader = reader

    def result(self, ended_by=0):
        with open(self._reader, "rb") as pipe:
            data = pipe.read()
        status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        answer, error = pickle.loads(data) if data else (None, None)
        assert not error, error
        assert status == -ended_by, f"ended with {status}"
        return answer


def isolated(function, *arguments):
    return Child(function, *arguments).result()


def write_config(path, **keywords):
    path.write_text(tomli_w.dumps(to_table(config_of(benchmark="rosenbrock", **keywords))))
    return path


def interrupt(config, directory, at, number):
    """A daemon that takes a named snapshot on its way, and is sent a signal at this evaluation."""

    def daemon():
        count = 0

        def counting(run, record, index, result):
            nonlocal count
            record(run, index, result)
            count += 1
            if count == at // 4:
                run.snapshot("monday")
            if count == at - 3:
                run.journal.sync()
            if count == at:
                os.kill(os.getpid(), number)

        for name in ("record", "record_measured", "record_failure"):
            setattr(DurableRun, name, partialmethod(counting, getattr(DurableRun, name)))
        lmcma("run", config, "--dir", directory)

    Child(daemon).result(ended_by=number)
