"""The `lmcma` command. Each command has a file, and imports what it needs when it runs."""

import codecs
import contextlib
import logging
import os
import signal
import sys
from typing import Any, NoReturn

import click

from lmcma_daemon import __version__
from lmcma_daemon.os_errors import as_ours

from . import (
    completion,
    export,
    fork,
    init,
    inspect,
    pause,
    plan,
    plot,
    repair,
    resume,
    run,
    snapshot,
    status,
    stop,
    verify,
)
from .common import Stderr

_COMMANDS = (
    *(init, plan, run, status, pause, resume, stop, snapshot),
    *(inspect, export, plot, verify, repair, fork, completion),
)


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[module.command for module in _COMMANDS],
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


def _fail(error: Exception) -> NoReturn:
    if not (ours := as_ours(error)):
        raise error
    with contextlib.suppress(OSError):
        click.echo(f"Error: {ours}", err=True)
    sys.exit(ours.exit_status)


def _printable(error: Any) -> tuple[str | bytes, int]:
    """A file name that is not UTF-8 keeps its bytes. A σ that the locale lacks becomes a `?`."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.replace_errors(error)


def main() -> None:
    # A closed standard descriptor would be taken by the next file, and then written to.
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
        setattr(sys, ("stdin", "stdout", "stderr")[fd], os.fdopen(fd, "w" if fd else "r"))
    os.close(fd)
    codecs.register_error("lmcma", _printable)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="lmcma")
    log = logging.getLogger("lmcma_daemon")
    log.setLevel(logging.INFO)
    log.addHandler(Stderr())
    log.propagate = False  # an objective in this process may set up logging of its own
    try:
        sys.exit(lmcma.main(prog_name="lmcma", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.kill(os.getpid(), signal.SIGINT)
    except Exception as error:
        _fail(error)
