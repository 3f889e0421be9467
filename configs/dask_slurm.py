"""Runs a Dask scheduler, and keeps its workers going as SLURM jobs, past their time limit.

    python configs/dask_slurm.py --jobs 4 --cores 16 --memory 32GB --walltime 12:00:00 &
    lmcma run my.toml --set objective.scheduler=$PWD/scheduler.json \\
        --set search.population=64

It needs dask-jobqueue. Ctrl-C or SIGTERM ends it, and cancels the jobs.
"""

import argparse
import signal
import subprocess
import sys
import time

import dask.config
from dask_jobqueue import SLURMCluster


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--jobs", type=int, default=4, help="the most jobs at a time (%(default)s)")
    add("--min-jobs", type=int, help="the fewest; between the two, they follow the load (--jobs)")
    add("--cores", type=int, default=16, help="of a job, one for each evaluation (%(default)s)")
    add("--memory", default="32GB", help="of a job (%(default)s)")
    add("--walltime", default="12:00:00", help="of a job (%(default)s)")
    add("--queue", help="the partition")
    add("--account", help="the account to charge")
    add("--interface", help="the network between the hosts, such as ib0")
    add("--scheduler-file", default="scheduler.json", help="for the daemon (%(default)s)")
    add("--poll", type=float, default=30, help="seconds between calls of squeue (%(default)s)")
    return parser.parse_args()


def forget_ended_jobs(cluster: SLURMCluster) -> None:
    """Drop the jobs that SLURM no longer has, so that `adapt` submits others.

    Dask would count them for ever, whether they expired, were cancelled or never started.
    """
    jobs = dict(cluster.workers)  # before squeue, which must have had the chance to list them
    queue = subprocess.run(["squeue", "--me", "-h", "-o", "%i"], stdout=subprocess.PIPE, text=True)
    ended = [name for name, job in jobs.items() if job.job_id not in queue.stdout.split()]
    if ended and queue.returncode == 0:
        cluster.sync(cluster.scale_down, ended)


def main() -> None:
    options = parse_options()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit())
    # After this time Dask would forget a lost worker's job, but go on counting it.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "3650d"})
    with SLURMCluster(
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        scheduler_options={"scheduler_file": options.scheduler_file},
    ) as cluster:
        cluster.adapt(
            minimum_jobs=options.jobs if options.min_jobs is None else options.min_jobs,
            maximum_jobs=options.jobs,
            wait_count=300,  # seconds: keep a job that is idle only until the next generation
        )
        print(cluster.scheduler_address, flush=True)
        while True:
            time.sleep(options.poll)
            forget_ended_jobs(cluster)


if __name__ == "__main__":
    main()
