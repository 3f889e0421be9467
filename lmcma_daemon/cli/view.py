"""The live view of a run, on a terminal."""

import os
import re
from collections.abc import Callable
from typing import TextIO

from rich.cells import cell_len
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from lmcma_daemon.aliases import Json
from lmcma_daemon.inspection.status_table import table as table_of
from lmcma_daemon.inspection.text import COMMAND, DIAGNOSIS, lead_name, rows
from lmcma_daemon.quoting import SHELL_WORD, printable
from lmcma_daemon.states import RunState

from .streams import unescaped

_COLOURS = {
    RunState.RUNNING: "green",
    RunState.FINISHED: "green",
    RunState.FAILED: "red",
    RunState.CRASHED: "red",
}


def can_draw(stream: TextIO) -> bool:
    plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return stream.isatty() and not plain


def _continued(command: str, width: int) -> str:
    """A shell command in lines that fit, and still paste as one. Python's keywords need no more."""
    lines, is_shell = [""], command.startswith(("lmcma ", "dask "))
    for word in re.findall(f"(?:--set )?{SHELL_WORD.pattern}", command):
        if cell_len(word) + 6 > width:  # rich would break it, and the paste name another path
            return "  `lmcma status`, without --watch, prints the command to try."
        if lines[-1] and cell_len(lines[-1] + word) + 3 > width:
            lines[-1] += " \\" * is_shell
            lines.append("   ")
        lines[-1] += f" {word}" if lines[-1] else f"  {word}"
    return "\n".join(lines)


def render(report: Json | list[Json], width: int = 80) -> RenderableType:
    """One run, or a table of several."""
    if isinstance(report, list):
        return Text("\n".join(table_of(report)))
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    styles = {
        "state": _COLOURS.get(report["state"], "yellow"),
        **dict.fromkeys(("best value", "mean value", "x0 value", "median", "σ"), "cyan"),
        "note": "yellow",
    }
    if report.get("constraints") and not report["feasible"]:
        colour = "yellow" if report["feasible"] is None else "red"
        styles |= dict.fromkeys(("best value", "mean value", "constraints"), colour)
    if leads := report.get("leads"):
        first = "median" if leads == "median" else f"{lead_name(report)} value"
        styles[first] = f"bold {styles[first]}"
    below = []  # outside the table, whose padding would spoil a pasted command
    for label, text in rows(report):
        if label == DIAGNOSIS:
            below.append(Text(f"\n{text}", style="yellow"))
        elif label == COMMAND:
            below.append(Text(_continued(text, width), style="bold"))
        else:
            table.add_row(label, Text(text, style=styles.get(label, "")))
    return Group(table, *below)


class View:
    """Redraws itself from `report` twice a second, on a thread of its own."""

    def __init__(self, stream: TextIO, report: Callable[[], Json | list[Json]]) -> None:
        console = Console(file=unescaped(stream), highlight=False)
        self._live = Live(
            console=console,
            get_renderable=lambda: render(report(), console.width),
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start(refresh=True)

    def print(self, text: str) -> None:
        self._live.console.print(Text(printable(text)), soft_wrap=True)

    def close(self) -> None:
        self._live.stop()
