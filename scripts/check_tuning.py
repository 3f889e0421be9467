"""Run configs/topics.toml twice, once with kills, and check its bits, its memory and its gain.

python scripts/check_tuning.py [--kills 4] [--set KEY=VALUE ...]

It needs the extras `test` and `examples`, and the model: see docs/tuning.md.
"""

import argparse
import contextlib
import filecmp
import itertools
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))

from lmcma_daemon.config import load
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held
from tests.daemon.limits import JOB, MiB, peak, reader_peak
from tests.durable.runs import saved_bits
from tests.project import ROOT, Project, wait_for

CONFIG, MODEL = ROOT / "configs/topics.toml", ROOT / "configs/minilm"


def tree_peak(daemon: subprocess.Popen) -> int:
    """The sum of the processes' own peaks, which is no less than the peak of their sum."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in daemon, *psutil.Process(daemon.pid).children(recursive=True):
            with contextlib.suppress(OSError, TypeError):  # it has just ended
                total += peak(process.pid)
    return total


def run(project: Project, sets: list[str], kills: list[int | None]) -> int:
    """Run the example to its end. Returns the peak memory of all starts.

    A kill is due after a number of evaluations, or with None while a start loads the objective.
    """
    rng, most, directory = random.Random(0), 0, RunDirectory(project.run_dir)
    words = "run", CONFIG, "--dir", JOB, *(f"--set={text}" for text in sets)
    senders = itertools.cycle([os.kill, os.killpg])

    def watch(until) -> None:
        nonlocal most
        while daemon.poll() is None and not until():
            most = max(most, tree_peak(daemon))
            time.sleep(0.05)

    def has_made(evaluations: int) -> bool:
        beat = project.beat()
        return beat.get("pid") == daemon.pid and beat.get("evaluations", 0) >= evaluations

    for due in kills:
        daemon = project.start(*words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        watch(lambda due=due: is_held(directory) if due is None else has_made(due))
        moment = time.monotonic() + rng.uniform(0.2, 1)  # so not always just after a heartbeat
        watch(lambda moment=moment: time.monotonic() > moment)
        assert daemon.poll() is None, f"the daemon ended before its kill:\n{project.log()}"
        next(senders)(daemon.pid, signal.SIGKILL)
        daemon.wait()
        wait_for(lambda: not project.processes())
        print(f"killed with {project.json('inspect', JOB)['evaluations']:,} evaluations saved")
    daemon = project.start(*words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    watch(lambda: False)
    assert daemon.returncode == 0, project.log()
    return most


def check(unharmed: Project, killed: Project, kills: int, sets: list[str]) -> None:
    settings = load(CONFIG, sets)
    limit, last = settings.resources.memory, int(0.8 * settings.stop.max_evaluations)
    due = sorted(random.Random(1).sample(range(1, last), kills - 1))
    began = time.monotonic()
    peaks = {"the unharmed run": run(unharmed, sets, [])}
    print(f"the unharmed run took {time.monotonic() - began:.0f} s")
    print(unharmed.lmcma("status", JOB).stdout)
    peaks["the killed run"] = run(killed, sets, [due[0], None, *due[1:]])
    merge = "export", JOB, "validated", "tuned", "--merge", MODEL
    peaks["the merge"] = max(reader_peak(project, *merge) for project in (unharmed, killed))
    for name, size in peaks.items():
        print(f"peak memory of {name}: {size // MiB:,} MiB of {limit // MiB:,}")
    assert max(peaks.values()) <= limit, "the memory limit was passed"

    assert saved_bits(killed.run_dir) == saved_bits(unharmed.run_dir), "the runs differ"
    models = [project.folder / "tuned/model.safetensors" for project in (unharmed, killed)]
    assert filecmp.cmp(*models, shallow=False), "the merged models differ"
    print(f"after {kills} kills, the run and the merged model have the same bits")

    command = [sys.executable, CONFIG.with_suffix(".py"), killed.folder / "tuned"]
    print(scores := subprocess.check_output(command, text=True), end="")
    gains = re.findall(r"a gain of (\S+) ± (\S+)", scores)
    clear = gains and all(float(gain) > 2 * float(error) for gain, error in gains)
    assert clear, "a gain is within two standard errors of none"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=4, help="one of them falls in a recovery")
    parser.add_argument("--set", action="append", default=[], help="as for lmcma run")
    arguments = parser.parse_args()
    if arguments.kills < 2:
        parser.error("--kills must be at least 2, since the second falls in the first's recovery")
    if not MODEL.is_dir():
        parser.error(f"{MODEL} is missing. The top of {CONFIG.name} says how to download it.")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory(dir=".") as folder, contextlib.ExitStack() as stack:
        projects = [Project(Path(folder, name).resolve()) for name in ("unharmed", "killed")]
        for project in projects:
            stack.callback(project.clean_up)
        check(*projects, arguments.kills, arguments.set)
