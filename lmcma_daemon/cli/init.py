from pathlib import Path

import click

from lmcma_daemon.errors import InputError
from lmcma_daemon.quoting import shell_line

from .common import say


@click.command("init")
@click.argument("file", type=click.Path(path_type=Path), default="lmcma.toml")
def command(file: Path) -> None:
    """Write a short, commented config that runs as it is.

    \b
    Example:
      lmcma init my.toml
    """
    from lmcma_daemon.config import template

    try:
        with file.open("x", encoding="utf-8") as out:
            out.write(template())
    except FileExistsError:
        raise InputError(f"{file} exists. Choose another name, or delete it first.") from None
    say(f"Wrote {file}. Start it with: lmcma run {shell_line(file)}")
