from pathlib import Path

import click

from .common import out_argument, state_argument


@click.command("export")
@state_argument
@click.argument("what", type=click.Choice(["best", "mean", "history"]))
@out_argument
def command(state: str, what: str, out: Path) -> None:
    """Write the best point, the mean or the history as .npy, .csv or .txt.

    \b
    Example:
      lmcma export runs/my best best.csv
    """
    from lmcma_daemon.inspection.export import export

    export(state, what, out)
