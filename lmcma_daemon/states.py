"""The states of a run. Their spelling is stored, and is the `state` of the JSON reports."""

from enum import StrEnum


class RunState(StrEnum):
    # While a writer has the run
    STARTING = "starting"
    RUNNING = "running"
    PAUSING = "pausing"  # a pause is waiting for the evaluations in flight
    PAUSED = "paused"
    # How the writer left it
    STOPPED = "stopped"
    FINISHED = "finished"  # a stop rule is met
    FAILED = "failed"
    # Never stored: a reader concludes these when an active run has no heartbeat
    CRASHED = "crashed"
    UNREACHABLE = "unreachable"  # its writer was on another host, and may be alive


WORKING = (RunState.STARTING, RunState.RUNNING)
ACTIVE = (*WORKING, RunState.PAUSING, RunState.PAUSED)
