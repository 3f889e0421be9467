import click

from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held

from .common import ask_daemon, directory_argument, timeout_option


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
        from lmcma_daemon.durable.starting import snapshot_at_rest

        path = snapshot_at_rest(directory, name)
    click.echo(path)
