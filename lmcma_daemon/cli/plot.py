from pathlib import Path

import click

from .common import out_argument, state_argument


@click.command("plot")
@state_argument
@out_argument
def command(state: str, out: Path) -> None:
    """Draw the values, σ, the spectrum and the directions as .png, .svg or .pdf.

    \b
    Example:
      lmcma plot runs/my progress.png
    """
    from lmcma_daemon.inspection.plots import plot

    plot(state, out)
