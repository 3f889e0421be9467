import click

from lmcma_daemon.quoting import shell_line
from lmcma_daemon.storage.directory import RunDirectory

from .common import directory_argument, say, set_option, state_argument


@click.command("fork")
@state_argument
@directory_argument
@set_option
def command(state: str, directory: RunDirectory, sets: tuple[str, ...]) -> None:
    """Make a new run from a state, with other settings, ready for `resume`.

    \b
    Examples:
      lmcma fork runs/my runs/small --set resources.memory=256MiB
      lmcma fork runs/my/snapshots/monday.h5 runs/again --set search.seed=2
      lmcma fork runs/my runs/auto --set search.method=auto
    """
    from lmcma_daemon.durable.fork import fork
    from lmcma_daemon.durable.reader import Source

    run = fork(Source.at(state), directory, sets)
    report = run.report()
    say(
        f"Forked at evaluation {report['evaluations']:,}, with m = {report['m']} "
        f"({report['directions']} filled). Start it with: lmcma resume "
        f"{shell_line(directory.path)}"
    )
    if reason := run.stop_reason:
        say(f"Its stop rule ({reason}) is met already: change it with --set there.")
