"""The plan for a run that exists, and the start of a new one. Both front doors go through here."""

from pathlib import Path

from lmcma_daemon.config import Config, Inputs
from lmcma_daemon.memory import Plan
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock

from .identity import Identity, space_of
from .opening import advising_repair, create, recover
from .reading import Reading
from .snapshots import named_path


def stored_space_bytes(commit: Commit) -> int:
    container = commit.container
    return sum(container.nbytes(name) for name in container.datasets if name.startswith("space/"))


def plan_for(reading: Reading, config: Config, in_daemon: bool = True) -> Plan:
    """m is fixed by now, so the plan can only be checked."""
    space = stored_space_bytes(reading.commit)
    return checked(
        Plan(config, reading.identity.parameters, space, reading.notes.worker_share, in_daemon)
    )


def checked(plan: Plan) -> Plan:
    plan.check("; `lmcma fork` with --set resources.memory=... makes a run with a smaller m")
    return plan


def create_new(lock: Lock, plan: Plan, inputs: Inputs) -> None:
    identity = Identity.new(plan.config, plan.parameters, inputs.fingerprints())
    create(lock, plan, identity, space_of(inputs))


def snapshot_at_rest(directory: RunDirectory, name: str | None) -> Path:
    """As the writer, so that the snapshot holds only synced values."""
    directory.require_run()
    named_path(directory, name, 0)  # a bad name should not wait for a recovery
    with Lock(directory) as lock, advising_repair(directory):
        run = recover(lock)
        try:
            return run.snapshot(name)
        finally:
            run.close()
