from pathlib import Path

import click

from .common import out_argument, say, state_argument

_WHAT = ("best", "mean", "validated", "history", "evaluations", "totals", "validated-totals")


@click.command("export")
@state_argument
@click.argument("what", type=click.Choice(_WHAT), metavar="WHAT")
@out_argument
def command(state: str, what: str, out: Path) -> None:
    """Write a point, the history, the evaluations or the totals to a file.

    \b
    WHAT              is                                        OUT ends in
    best, mean        the best point, the search's centre       .npy .csv .txt
    validated         the mean with the best validation value   .npy .csv .txt
    history           a row now and then                        .npy .csv .txt
    evaluations       a row for each, with its metrics          .csv
    totals            the sum of each metric                    .json .csv
    validated-totals  the totals that go with `validated`       .json .csv

    \b
    Example:
      lmcma export runs/my best best.csv
    """
    from lmcma_daemon.inspection.export import export

    if note := export(state, what, out):
        say(note)
