"""A user's folder, and the real command run in it."""

import contextlib
import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import psutil
import tomli_w

from lmcma_daemon import open_state
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.status_file import read_status
from tests import warm

ROOT = Path(__file__).parents[1]
MODEL = """
import ctypes, hashlib, os, pathlib, time
import numpy as np

here = pathlib.Path(__file__).parent
calls = os.open(here / "calls", os.O_WRONLY | os.O_CREAT | os.O_APPEND)

def loss(x, pause=0.0, step=0.0):
    while (here / "gate").exists():
        time.sleep(0.01)
    name = hashlib.md5(x.tobytes()).hexdigest().encode()
    os.write(calls, b"> " + name + b"\\n")
    if (here / "broken").exists():
        raise RuntimeError("the licence server is down")
    if (here / "hold").exists():
        os.write(calls, b"~ held\\n")
    while (here / "hold").exists():
        time.sleep(0.01)
    if (here / "deaf").exists():  # in C, where no signal handler runs
        os.write(calls, b"! stuck\\n")
        ctypes.CDLL(None).pthread_mutex_lock(mutex := ctypes.create_string_buffer(64))
        ctypes.CDLL(None).pthread_mutex_lock(mutex)
    time.sleep(pause)
    value = sum((10.0 ** (i % 5) * v * v for i, v in enumerate(x.tolist())), 0.0)
    os.write(calls, b"< " + name + b"\\n")
    return value // step if step else value

def losses(xs):
    return [loss(x) for x in xs]
"""


def wait_for(condition, seconds=60, every=0.002):
    """It looks less often as the wait goes on, to leave the CPU to what it waits for."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never came true"
        time.sleep(max(every, min(waited / 40, 0.05)))
    return result


def bits(path):
    with open_state(path) as state:
        arrays = (state.mean, state.best_x, state.P, state.V)
        digest = hashlib.md5(b"".join(array.tobytes() for array in arrays)).hexdigest()
        return digest, state.sigma, state.best_value, state.evaluations, state.restarts


class Project:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.run_dir = self.folder / "runs" / "job"
        self._mark = f"{os.getpid()}:{self.folder}"
        (self.folder / "model.py").write_text(MODEL)
        self.table = {
            "problem": {"dimension": 12, "x0": {"uniform": [-5, 5]}, "sigma0": 3.0},
            "objective": {"python": "model.py:loss", "workers": 0},
            "search": {"method": "lmcma", "seed": 1},
            "stop": {},
            "resources": {},
        }
        self.configure()

    def configure(self, **sections):
        """Merges keys into job.toml. None removes one."""
        for section, keys in sections.items():
            merged = self.table.get(section, {}) | keys
            self.table[section] = {key: value for key, value in merged.items() if value is not None}
        (self.folder / "job.toml").write_text(tomli_w.dumps(self.table))
        return self

    def _environment(self):
        return os.environ | {"OPENBLAS_NUM_THREADS": "1", warm.MARK: self._mark}

    def _launch(self, *words, **options):
        """Warm, unless it has options for `start` or may measure its own memory."""
        runs = bool(words) and words[0] in ("run", "resume")
        if options or (runs and "memory" in f"{words} {self.table['resources']}"):
            return self.start(*words, **options)
        return warm.Process(words, self.folder, self._environment())

    def start(self, *words, env=None, prefix=(), **options):
        return subprocess.Popen(
            [*prefix, sys.executable, "-m", "lmcma_daemon", *map(str, words)],
            cwd=self.folder,
            env=self._environment() | (env or {}),
            start_new_session=True,
            text=True,
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
        )

    def lmcma(self, *words, status=0, **options):
        process = self._launch(*words, **options)
        out, err = process.communicate(timeout=600)
        assert process.returncode == status, (process.returncode, out, err)
        assert "Traceback" not in err or "model.py" in err, err
        return subprocess.CompletedProcess(words, status, out, err)

    def paste(self, command, **options):
        """Starts a shell on a pasted line, with this Python's programs at hand."""
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        return subprocess.Popen(
            ["sh", "-c", command],
            cwd=self.folder,
            env=self._environment() | {"PATH": path},
            start_new_session=True,
            text=True,
            **{"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options,
        )

    def json(self, *words, **options):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.lmcma(*words, "--json", **options).stdout, parse_constant=refuse)

    def daemon(self, *words, **options):
        """A foreground daemon that has begun to evaluate."""
        before = len(self.calls())
        process = self._launch("run", "job.toml", *words, **options)
        wait_for(lambda: len(self.calls()) > before or process.poll() is not None)
        wait_for(lambda: self.beat().get("pid") == process.pid or process.poll() is not None)
        return process

    def beat(self):
        return read_status(RunDirectory(self.run_dir))

    def log(self):
        return (self.run_dir / "daemon.log").read_text()

    def calls(self, mark=">"):
        """The points whose evaluation began (>) or ended (<)."""
        path = self.folder / "calls"
        lines = path.read_text().splitlines() if path.exists() else []
        return [line[2:] for line in lines if line[:1] == mark]

    @contextlib.contextmanager
    def flag(self, name):
        (self.folder / name).touch()
        yield
        (self.folder / name).unlink()

    def undisturbed(self, evaluations):
        """The bits of the same run, left alone."""
        sets = [f"stop.max_evaluations={evaluations}"]
        if self.table["objective"].get("python") == "model.py:loss":
            sets += ["objective.workers=0", "objective.args.pause=0"]
        twin = Project(self.folder / "twin")
        twin.table = self.table
        twin.configure().lmcma("run", "job.toml", *(f"--set={text}" for text in sets))
        return bits(twin.run_dir)

    def processes(self):
        """Those that this project started, and their descendants."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get(warm.MARK) == self._mark:
                    found.append(process)
        return found

    def clean_up(self):
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                process.send_signal(signal.SIGKILL)

    def patched(self, code):
        """The environment of a Python that runs this code first, as do its workers."""
        site = Path(tempfile.mkdtemp(dir=self.folder))
        (site / "sitecustomize.py").write_text(textwrap.dedent(code))
        return {
            "PYTHONPATH": os.pathsep.join([str(site), *filter(None, [os.getenv("PYTHONPATH")])])
        }
