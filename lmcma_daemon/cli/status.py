import sys
import time

import click

from lmcma_daemon.aliases import Json
from lmcma_daemon.os_errors import as_ours
from lmcma_daemon.states import ACTIVE
from lmcma_daemon.storage.directory import RunDirectory

from .common import echo_json, json_option, say


@click.command("status")
@click.argument("paths", metavar="DIR...", type=click.Path(), nargs=-1, required=True)
@click.option("--watch", is_flag=True, help="Keep it up to date until every daemon has ended.")
@json_option
def command(paths: tuple[str, ...], watch: bool, as_json: bool) -> int:
    """Show a run's state, values, diagnosis, time left and memory; or several runs as a table.

    \b
    Examples:
      lmcma status runs/my --watch
      lmcma status runs/my --json
      lmcma status runs/*
    """
    from lmcma_daemon.inspection.status_table import table
    from lmcma_daemon.inspection.summary import status
    from lmcma_daemon.inspection.text import as_lines, rows

    errors: dict[str, int] = {}  # the exit status of each that has been reported

    def read(directory: RunDirectory) -> Json:
        """One run that cannot be read does not hide the others."""
        try:
            return status(directory, quick=len(paths) > 1)
        except Exception as error:
            if len(paths) == 1 or not (ours := as_ours(error)):
                raise
            if str(ours) not in errors:
                errors[str(ours)] = ours.exit_status
                say(f"Error: {ours}")
            return {"directory": str(directory.path), "state": None, "error": str(ours)}

    directories = list(map(RunDirectory, paths))
    reports, view = list(map(read, directories)), None
    if watch and not as_json and sys.stdout.isatty():
        from .view import View, can_draw

        if can_draw(sys.stdout):
            view = View(sys.stdout, lambda: reports if paths[1:] else reports[0])
    try:
        while True:
            if as_json:
                for report in reports:
                    echo_json(report)
            elif not view:
                text = "\n".join(table(reports)) if paths[1:] else as_lines(rows(reports[0]))
                click.echo(text + "\n" * watch)
            if not (watch and any(report["state"] in ACTIVE for report in reports)):
                break
            time.sleep(0.5 if view and not paths[1:] else 2)
            reports = list(map(read, directories))
    except KeyboardInterrupt:
        pass  # the usual way to end a watch
    finally:
        if view:
            view.close()
    return max(errors.values(), default=0)
