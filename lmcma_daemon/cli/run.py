from pathlib import Path

import click

from lmcma_daemon.host import absolute

from .common import config_argument, dir_option, directory_for, duration_option, set_option


@click.command("run")
@config_argument
@dir_option
@set_option
@click.option("--detach", is_flag=True, help="Go on in the background.")
@duration_option("--for", "seconds", help="Start no evaluation after this long, then exit 75.")
@click.option("--wait-lock", is_flag=True, help="Wait until another daemon has let go of the run.")
def command(
    config: Path,
    where: str | None,
    sets: tuple[str, ...],
    detach: bool,
    seconds: float | None,
    wait_lock: bool,
) -> int:
    """Start a run, or go on with the one in its directory.

    The same line serves the first start and every later one.

    \b
    Examples:
      lmcma run my.toml
      lmcma run my.toml --detach --set stop.max_time=3d
      lmcma run my.toml --for 23h30m --wait-lock
    """
    from .serving import serve

    return serve(
        detach,
        directory=directory_for(config, where),
        config_file=absolute(config),
        sets=list(sets),
        seconds=seconds,
        wait_for_lock=wait_lock,
    )
