import sys
import time

import click

from lmcma_daemon.states import ACTIVE
from lmcma_daemon.storage.directory import RunDirectory

from .common import directory_argument, echo_json, json_option


@click.command("status")
@directory_argument
@click.option("--watch", is_flag=True, help="Keep it up to date until the daemon ends.")
@json_option
def command(directory: RunDirectory, watch: bool, as_json: bool) -> None:
    """Show a run's state, progress, rate, time left and memory.

    \b
    Examples:
      lmcma status runs/my --watch
      lmcma status runs/my --json
    """
    from lmcma_daemon.inspection.summary import status

    report, view = status(directory), None
    if watch and not as_json and sys.stdout.isatty():
        from .view import View, can_draw

        view = View(sys.stdout, lambda: report) if can_draw(sys.stdout) else None
    try:
        while True:
            if as_json:
                echo_json(report)
            elif not view:
                from lmcma_daemon.inspection.text import as_lines, rows

                click.echo(as_lines(rows(report)) + "\n" * watch)
            if not watch or report["state"] not in ACTIVE:
                return
            time.sleep(0.5 if view else 2)
            report = status(directory)
    except KeyboardInterrupt:
        pass  # the usual way to end a watch
    finally:
        if view:
            view.close()
