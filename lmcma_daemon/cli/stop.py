import click

from lmcma_daemon.states import RunState
from lmcma_daemon.storage.directory import RunDirectory

from .common import ask_daemon, directory_argument, now_option, say, timeout_option


@click.command("stop")
@directory_argument
@now_option
@timeout_option
def command(directory: RunDirectory, now: bool, timeout: float) -> None:
    """Finish the evaluations in flight, commit, and end the daemon.

    \b
    Example:
      lmcma stop runs/my --now
    """
    state = ask_daemon(directory, timeout, "stop", now=now)["state"]
    say("Stopped. Run it again to go on." if state == RunState.STOPPED else f"The run has {state}.")
