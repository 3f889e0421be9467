from pathlib import Path

import click

from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock, is_held

from .common import ask_daemon, directory_argument, timeout_option
from .streams import echo_path


@click.command("snapshot")
@directory_argument
@click.option("--name", help="Its name, without .h5. [default: evaluation-<count>]")
@timeout_option
def command(directory: RunDirectory, name: str | None, timeout: float) -> None:
    """Write a self-contained copy of the state, and print its path.

    \b
    Example:
      lmcma snapshot runs/my --name monday
    """
    if is_held(directory):
        path = directory.snapshots / ask_daemon(directory, timeout, "snapshot", name=name)["name"]
    else:
        path = _without_daemon(directory, name)
    echo_path(path)


def _without_daemon(directory: RunDirectory, name: str | None) -> Path:
    """Take the snapshot as the run's writer, so that it holds only synced values."""
    from lmcma_daemon.durable.reader import advising_repair
    from lmcma_daemon.durable.recovery import recover
    from lmcma_daemon.durable.snapshots import named_path

    directory.require_run()
    named_path(directory, name, 0)  # a bad name should not wait for a recovery
    with Lock(directory) as lock, advising_repair(directory):
        run = recover(lock)
        try:
            return run.snapshot(name)
        finally:
            run.close(keep_state=True)
