"""The live view of a run, on a terminal."""

import os
from collections.abc import Callable
from typing import Any, TextIO

from rich.console import Console, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from lmcma_daemon.inspection.text import printable, rows
from lmcma_daemon.states import RunState

_COLOURS = {
    RunState.RUNNING: "green",
    RunState.FINISHED: "green",
    RunState.FAILED: "red",
    RunState.CRASHED: "red",
}


def can_draw(stream: TextIO) -> bool:
    plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return stream.isatty() and not plain


def render(report: dict[str, Any]) -> RenderableType:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    styles = {
        "state": _COLOURS.get(report["state"], "yellow"),
        "best value": "bold cyan",
        "σ": "cyan",
        "note": "yellow",
    }
    if report.get("constraints") and not report["feasible"]:
        colour = "yellow" if report["feasible"] is None else "red"
        styles |= {"best value": f"bold {colour}", "constraints": colour}
    for label, text in rows(report):
        table.add_row(label, Text(text, style=styles.get(label, "")))
    return table


class View:
    """Redraws itself from `report` twice a second, on a thread of its own."""

    def __init__(self, stream: TextIO, report: Callable[[], dict[str, Any]]) -> None:
        self._live = Live(
            console=Console(file=stream, highlight=False),
            get_renderable=lambda: render(report()),
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start(refresh=True)

    def print(self, text: str) -> None:
        self._live.console.print(Text(printable(text)), soft_wrap=True)

    def close(self) -> None:
        self._live.stop()
