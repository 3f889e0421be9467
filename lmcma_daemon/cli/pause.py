import click

from lmcma_daemon.storage.directory import RunDirectory

from .common import ask_daemon, directory_argument, now_option, say, timeout_option


@click.command("pause")
@directory_argument
@now_option
@timeout_option
def command(directory: RunDirectory, now: bool, timeout: float) -> None:
    """Finish the evaluations in flight, commit, and give memory back.

    \b
    Example:
      lmcma pause runs/my
    """
    ask_daemon(directory, timeout, "pause", now=now)
    say("Paused. `lmcma resume` goes on.")
