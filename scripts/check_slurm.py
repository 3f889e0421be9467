"""Holds configs/slurm.sbatch and configs/dask_slurm.py to their promises, on a real SLURM.

    apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
    pip install ".[test]" dask-jobqueue
    python scripts/check_slurm.py [CHECK...]  # as root; about five minutes

It starts a one-node SLURM in private namespaces, with no network and the host's cgroups hidden.
Everything in there ends with this script.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tests import project  # noqa: E402
from tests.project import Project, bits  # noqa: E402

EVALUATIONS = 1500
SLURM_CONF = """
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
KillWait=20
MinJobAge=3600
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=localhost NodeAddr=127.0.0.1 CPUs=32 RealMemory=64000
PartitionName=normal Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


def call(*words, **options):
    return subprocess.check_output(list(map(str, words)), text=True, **options).strip()


def wait_for(condition, seconds=300):
    return project.wait_for(condition, seconds, every=0.5)  # a look may be a call to SLURM


def write_program(file, body):
    file.parent.mkdir(exist_ok=True)
    file.write_text(f"#!/bin/sh\n{body}\n")
    file.chmod(0o755)


def start_slurm(folder):
    socket.sethostname("localhost")
    call("ip", "link", "set", "lo", "up")
    call("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # or getaddrinfo finds no IPv4
    call("mount", "-t", "tmpfs", "-o", "ro", "none", "/sys/fs/cgroup")
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\nCgroupAutomount=no\n")
    write_program(folder / "bin/lmcma", f'exec "{sys.executable}" -m lmcma_daemon "$@"')
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    os.environ["PATH"] = f"{folder / 'bin'}:{os.environ['PATH']}"
    os.environ["PYTHONPATH"] = f"{ROOT}:{os.environ.get('PYTHONPATH', '')}".rstrip(":")

    def serve(*words):
        with open(folder / f"{words[0]}.out", "w") as log:
            subprocess.Popen(words, stdout=log, stderr=log)

    call("mungekey", "--create", f"--keyfile={folder}/munge.key")
    files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
    serve("munged", "-F", "-f", *(f"--{flag}={folder}/munge.{end}" for flag, end in files.items()))
    wait_for((folder / "munge.socket").exists, 30)
    serve("slurmctld", "-D")
    serve("slurmd", "-D")
    wait_for(lambda: "idle" in call("sinfo", "-h", "-o", "%T"), 60)


class Run(Project):
    """A run that any failure would end. An evaluation takes a second until `finish`."""

    def __init__(self, folder):
        super().__init__(folder)
        model = self.folder / "model.py"
        slow = 'time.sleep(1.0 if (here / "slow").exists() else 0.0)'
        model.write_text(model.read_text().replace("time.sleep(pause)", slow))
        (self.folder / "slow").touch()
        self.configure(
            objective={"workers": 2, "on_failure": "stop"}, stop={"max_evaluations": EVALUATIONS}
        )

    def submit(self, *options, config="job.toml", **variables):
        command = ["sbatch", "--parsable", *options, ROOT / "configs/slurm.sbatch", config]
        self.job = call(*command, cwd=self.folder, env=os.environ | variables)
        return self

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", call("scontrol", "show", "job", self.job))[1]

    def wait_for_values(self):
        before = len(self.calls("<"))
        wait_for(lambda: len(self.calls("<")) > before + 2)

    def wait_for_requeues(self, count):
        wait_for(lambda: int(self.field("Restarts")) >= count or self.has_ended())
        assert not self.has_ended(), self.field("JobState")

    def has_ended(self):
        return self.field("JobState") in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")

    def expect_end(self, state):
        wait_for(self.has_ended)
        assert self.field("JobState") == state, self.field("JobState")

    def expect_local_bits(self):
        assert bits(self.run_dir) == self.undisturbed(EVALUATIONS)

    def finish(self):
        (self.folder / "slow").unlink()
        self.expect_end("COMPLETED")
        self.expect_local_bits()

    def expect_no_repeats(self):
        assert len(self.calls(">")) == len(set(self.calls("<")))


def requeues_by_for(run):
    run.submit(RUN_FOR="15s").wait_for_requeues(2)
    run.finish()
    run.expect_no_repeats()


def requeues_by_signal(run):
    run.submit("--time=2", "--signal=B:USR1@60").wait_for_requeues(2)
    run.finish()
    run.expect_no_repeats()


def requeues_by_a_signal_before_python_is_up(run):
    real = shutil.which("lmcma")
    write_program(run.folder / "bin/lmcma", f'mkdir began && exec sleep 600; exec {real} "$@"')
    run.submit(PATH=f"{run.folder / 'bin'}:{os.environ['PATH']}")
    wait_for((run.folder / "began").exists)
    call("scancel", "--batch", "--signal=USR1", run.job)
    run.wait_for_requeues(1)
    run.finish()


def scancel_commits_and_does_not_requeue_even_after_a_warning(run):
    run.submit().wait_for_values()
    with run.flag("hold"):
        before = len(run.calls(">"))
        wait_for(lambda: len(run.calls(">")) > before)
        call("scancel", "--batch", "--signal=USR1", run.job)
        call("scancel", run.job)
        run.expect_end("CANCELLED")
    assert run.field("Restarts") == "0" and run.json("status", run.run_dir)["state"] == "stopped"


def the_time_limit_commits_and_a_new_job_goes_on(run):
    run.submit("--time=1").expect_end("TIMEOUT")
    assert run.field("Restarts") == "0" and run.json("status", run.run_dir)["state"] == "stopped"
    run.submit().finish()


def goes_on_after_scontrol_requeue(run):
    run.submit().wait_for_values()
    call("scontrol", "requeue", run.job)
    run.wait_for_requeues(1)
    run.finish()
    assert run.field("Restarts") == "1"


def goes_on_after_scontrol_suspend(run):
    run.submit().wait_for_values()
    call("scontrol", "suspend", run.job)
    wait_for(lambda: time.time() - run.beat()["heartbeat"] > 45)
    call("scontrol", "resume", run.job)
    run.finish()
    run.expect_no_repeats()
    assert run.field("Restarts") == "0"


def passes_exit_statuses_on(run):
    run.submit(config="missing.toml").expect_end("FAILED")
    assert run.field("ExitCode") == "2:0"
    with run.flag("broken"):
        run.submit().expect_end("FAILED")
    assert run.field("ExitCode") == "3:0"
    run.submit().wait_for_values()
    run.lmcma("stop", run.run_dir)
    run.expect_end("COMPLETED")
    assert run.field("Restarts") == "0"


def warns_of_detach(run):
    script = "lmcma run job.toml --detach && lmcma stop runs/job"
    call("sbatch", "--wait", "--output=out", f"--wrap={script}", cwd=run.folder)
    assert "inside a batch job (SLURM)" in (run.folder / "out").read_text()


def on_dask(run, options, condition):
    """Run on the recipe's cluster, slowly until the states of its jobs meet the condition."""

    def states():
        lines = call("squeue", "-h", "--states=all", "--name=dask-worker", "-o", "%T %Z")
        return [line.split()[0] for line in lines.splitlines() if line.endswith(str(run.folder))]

    command = [sys.executable, ROOT / "configs/dask_slurm.py", *options.split()]
    command += ["--cores=1", "--memory=1GB", "--interface=lo", "--poll=3"]
    with open(run.folder / "cluster.out", "w") as log:
        cluster = subprocess.Popen(command, cwd=run.folder, stdout=log, stderr=log)
    try:
        wait_for((run.folder / "scheduler.json").exists)
        run.configure(objective={"workers": None, "scheduler": "scheduler.json"})
        daemon = run.start("run", "job.toml")
        wait_for(lambda: condition(states()) or daemon.poll() is not None)
        (run.folder / "slow").unlink()
        errors = daemon.communicate(timeout=300)[1]
        assert daemon.returncode == 0 and condition(states()), errors
        assert "failed" not in errors and "is run again" not in errors, errors
    finally:
        cluster.terminate()
        cluster.wait(120)
    wait_for(lambda: not {"RUNNING", "PENDING"} & set(states()), 30)
    run.configure(objective={"scheduler": None}).expect_local_bits()


def a_dask_run_outlives_its_workers(run):
    on_dask(run, "--jobs=2 --walltime=00:01:00", lambda states: states.count("TIMEOUT") >= 4)


def a_dask_cluster_grows_from_nothing(run):
    run.configure(search={"population": 30})
    on_dask(run, "--jobs=3 --min-jobs=0", lambda states: states.count("RUNNING") == 3)


def goes_on_after_preemption(run):
    run.submit().wait_for_values()
    call("sbatch", "--wait", "--partition=urgent", "--exclusive", "--wrap=true", cwd=run.folder)
    run.wait_for_requeues(1)
    run.finish()


TOGETHER = [
    a_dask_run_outlives_its_workers,
    requeues_by_signal,
    the_time_limit_commits_and_a_new_job_goes_on,
    requeues_by_for,
    requeues_by_a_signal_before_python_is_up,
    scancel_commits_and_does_not_requeue_even_after_a_warning,
    goes_on_after_scontrol_requeue,
    goes_on_after_scontrol_suspend,
    passes_exit_statuses_on,
    warns_of_detach,
    a_dask_cluster_grows_from_nothing,
]
ALONE = [goes_on_after_preemption]  # it takes the whole node


def main():
    names = sys.argv[1:]
    known = [check.__name__ for check in TOGETHER + ALONE]
    if set(names) - set(known):
        sys.exit(f"{__doc__}\nThe checks are:\n  " + "\n  ".join(known))
    if os.getppid() != 1 or os.environ.get("LMCMA_PRIVATE_SLURM") != "yes":
        unshare = ["unshare", "--net", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"]
        init = ["sh", "-c", 'LMCMA_PRIVATE_SLURM=yes "$@"; exit $?', "sh"]  # it reaps orphans
        os.execvp("unshare", [*unshare, *init, sys.executable, *sys.argv])
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    start_slurm(folder)
    print(call("sinfo", "--version"), "in", folder, flush=True)

    def passes(check):
        try:
            check(Run(folder / check.__name__))
        except Exception:
            print(f"FAILED {check.__name__}\n{traceback.format_exc()}", flush=True)
            return False
        print(f"ok     {check.__name__}", flush=True)
        return True

    results = []
    for checks in (TOGETHER, ALONE):
        with ThreadPoolExecutor(5) as threads:
            results += threads.map(passes, [c for c in checks if c.__name__ in (names or known)])
    print(f"{sum(results)} of {len(results)} checks pass.")
    if not all(results):
        sys.exit(1)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
