"""The `lmcma` command. Each command has a file, and imports what it needs when it runs."""

import contextlib
import importlib
import io
import logging
import os
import signal
import sys

import click

from lmcma_daemon import __version__
from lmcma_daemon.host import without_credentials
from lmcma_daemon.os_errors import as_ours

from .common import Stderr
from .streams import set_up_streams

_COMMANDS = (
    *("init", "plan", "run", "status", "pause", "resume", "stop", "snapshot"),
    *("inspect", "export", "plot", "verify", "repair", "fork", "completion"),
)


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[importlib.import_module(f".{name}", __name__).command for name in _COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="lmcma")
def lmcma() -> None:
    """Optimize a black box of up to millions of variables, in a run that is safe to kill.

    \b
    Example:
      lmcma init my.toml
      lmcma run my.toml --detach
      lmcma status runs/my --watch
    """


def main() -> None:
    set_up_streams()
    log = logging.getLogger("lmcma_daemon")
    log.setLevel(logging.INFO)
    log.addHandler(Stderr())
    log.propagate = False  # an objective in this process may set up logging of its own
    try:
        sys.exit(lmcma.main(prog_name="lmcma", standalone_mode=False))
    except click.ClickException as error:
        error.show(shown := io.StringIO())  # it may quote a scheduler's address
        words = map(without_credentials, shown.getvalue().split(" "))
        click.echo(" ".join(words), nl=False, err=True)
        sys.exit(error.exit_code)
    except click.Abort:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.kill(os.getpid(), signal.SIGINT)
    except Exception as error:
        if not (ours := as_ours(error)):
            raise
        with contextlib.suppress(OSError):
            click.echo(f"Error: {ours}", err=True)
        sys.exit(ours.exit_status)
