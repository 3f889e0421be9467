"""The progress bar of `minimize`, on standard error."""

import contextlib
import math
import sys
from time import monotonic
from typing import Any, Self, cast

import numpy as np
from rich.console import Console
from rich.progress_bar import ProgressBar
from rich.segment import Segments

from lmcma_daemon.aliases import Json
from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.backends.work import Work
from lmcma_daemon.durable.report import trends
from lmcma_daemon.inspection.forecast import forecast
from lmcma_daemon.inspection.remedies import as_sentences
from lmcma_daemon.inspection.text import best_text, lead_name, number
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.quoting import printable
from lmcma_daemon.run.run import Run
from lmcma_daemon.search.answer import finite
from lmcma_daemon.states import RunState
from lmcma_daemon.units import format_duration

from .handle import Handle

_REDRAW_SECONDS = 0.2
_LINE_SECONDS = 5.0, 300.0  # between lines in a pipe: from the first to the second, as the run ages
_SHORTEST_BAR, _LONGEST_BAR, _USUAL_TEXT = 5, 30, 66  # in columns
_NOTEBOOK_WIDTH = 100


class Progress:
    """One line that is redrawn in a terminal or a notebook, and repeated now and then in a pipe.

    Only the run's own thread draws, and it replaces no stream. So a fork inherits no lock and no
    hook, as it would from rich's `Live`.
    """

    def __init__(self, handle: Handle) -> None:
        self._handle, self._run, self._stream = handle, handle.run, sys.stderr
        self._console = _console(self._stream)
        self._start = self._run.seconds, self._run.search.evaluations
        self._due, self._longest_text = -math.inf, _USUAL_TEXT

    def __enter__(self) -> Self:
        if self._console:
            self.draw()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not error:  # which may have left the search halfway through a change
            reason = self._handle.stop_reason
            self.draw(reason if reason and reason == self._run.stop_reason else RunState.STOPPED)
        if self._console:
            self._write("\n")
        if not error and (findings := self._handle.result().diagnosis):
            self._write(printable(as_sentences(findings)) + "\n")

    def draw_if_due(self) -> None:
        if monotonic() >= self._due:
            self.draw()

    def draw(self, note: str | None = None) -> None:
        """A `note`, such as why the run has ended, takes the place of the time left."""
        run, count = self._run, self._run.search.evaluations
        seconds = run.seconds - self._start[0]
        status = _status(run, (count - self._start[1]) / seconds if seconds else None)
        outlook = forecast(status)
        share, left = outlook["progress"], outlook["seconds_left"]
        if not note and left is not None:
            note = f"{format_duration(math.ceil(left))} left"
        elif note and note == outlook["next_stop"]:
            note = RunState.FINISHED
        parts = [note, f"{count:,} eval{'s' * (count != 1)}", *_values(status)]
        done = "" if share is None else f"{math.floor(100 * share)}%"
        if self._console:
            self._write("\r" + self._line(self._console, share, _joined(done, *parts)))
            self._due = monotonic() + _REDRAW_SECONDS
        else:
            self._write(_joined(done and f"{done} of {outlook['next_stop']}", *parts) + "\n")
            self._due = monotonic() + float(np.clip(seconds / 4, *_LINE_SECONDS))

    def on_pause(self, is_paused: bool) -> None:
        self.draw(RunState.PAUSED if is_paused else None)

    def _line(self, console: Console, share: float | None, text: str) -> str:
        """The bar and the text. They fill the line, so that other output starts below it."""
        room, bar = console.width, ""
        if share is not None:
            self._longest_text = max(self._longest_text, len(text))  # or the bar would jitter
            length = min(max(room - self._longest_text - 1, _SHORTEST_BAR), _LONGEST_BAR)
            bar, room = _bar(console, share, length) + " ", max(room - length - 1, 0)
        while len(text) > room:  # half a number would mislead
            text = text.rpartition(", ")[0]
        return bar + text.ljust(room)

    def _write(self, text: str) -> None:
        # A stream that is closed, full or None must not end the run.
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self._stream.write(text)
            self._stream.flush()


def _console(stream: Any) -> Console | None:
    """A console to render with, if the stream can redraw a line."""
    console = Console(file=stream)
    if console.is_jupyter:  # whose stderr shows colours and carriage returns, and needs no widget
        return Console(file=stream, force_jupyter=False, force_terminal=True, width=_NOTEBOOK_WIDTH)
    with contextlib.suppress(ValueError, AttributeError):
        return console if stream.isatty() and not console.is_dumb_terminal else None
    return None


def _bar(console: Console, share: float, length: int) -> str:
    shape = ProgressBar(1, share, finished_style="green")
    rows = console.render_lines(shape, console.options.update_width(length))
    with console.capture() as text:
        console.print(Segments(rows[0] if rows else []), end="")
    return text.get() or " " * length  # without colours, an empty bar has no row


def _joined(*parts: str | None) -> str:
    return ", ".join(filter(None, parts))


def _values(status: Json) -> list[str]:
    """The value and the median. Under noise the best single value is luck, and is left out."""
    leads, median = status["leads"], status["median_value"]
    medians = [] if median is None else [f"median {number(median)}"]
    if leads == "median" or status["best_value"] is None:
        return medians
    return [f"{lead_name(status)} {best_text(status).removesuffix(' (feasible)')}", *medians]


def _status(run: Run, rate: float | None) -> Json:
    """The keys of a status that the bar reads. A run in memory has no report of its own."""
    s, sign, answer = run.search.state, run.search.sign, run.search.answer
    constraints = run.search.parameters.constraints
    return {
        "state": RunState.RUNNING,
        "stop": {key: value for key, value in vars(run.stop_rules).items() if value is not None},
        "stop_reason": run.stop_reason,
        "evaluations": run.search.evaluations,
        "evaluations_per_second": rate,
        "generation": s.generation + 1 - len(run.search.pending) / s.size,
        "population": run.population,
        "running_seconds": run.seconds,
        "maximize": sign < 0,
        "noisy": answer.noisy,
        "leads": "mean" if answer.is_mean else "median" if answer.is_luck else "best",
        "best_value": finite(sign * answer.cost),
        "median_value": finite(sign * s.median_cost),
        "constraints": constraints,
        "validation_every": bool(run.scores),
        **answer.figures(sign, bool(constraints)),
        **(run.scores.report(sign) if run.scores else {}),
        **trends(run),
    }


class ShownEvaluator(Evaluator):
    """Offers to draw after each value, since a generation may take hours."""

    def __init__(self, progress: Progress, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self._progress = progress

    def evaluate(self, work: Work) -> None:
        super().evaluate(cast(Work, _ShownWork(work, self._progress)))


class _ShownWork:
    def __init__(self, work: Work, progress: Progress) -> None:
        self._work, self._offer = work, progress.draw_if_due

    def record(self, index: int, value: float) -> None:
        self._work.record(index, value)
        self._offer()

    def record_measured(self, index: int, measured: Measured) -> None:
        self._work.record_measured(index, measured)
        self._offer()

    def record_failure(self, index: int, failure: Failure) -> None:
        self._work.record_failure(index, failure)
        self._offer()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._work, name)
