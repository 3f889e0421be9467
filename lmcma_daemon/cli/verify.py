import click

from lmcma_daemon.errors import DamageError

from .common import echo_json, json_option, state_argument


@click.command("verify")
@state_argument
@json_option
def command(state: str, as_json: bool) -> int:
    """Check every checksum: clean, recoverable (a crash) or damaged (exit 4).

    \b
    Example:
      lmcma verify runs/my
    """
    from lmcma_daemon.durable.reader import Source
    from lmcma_daemon.durable.verify import verify

    source = Source.at(state)
    findings = verify(source)
    lines, remedy = [*findings.damage.values(), *findings.crash], None
    if findings.damage and source.directory:
        remedy = source.directory.repair_advice
    if as_json:
        echo_json({"verdict": findings.verdict, "findings": lines, "remedy": remedy})
    else:
        click.echo("\n".join(filter(None, [findings.verdict, *lines, remedy])))
    return DamageError.exit_status if findings.damage else 0
