import click

from lmcma_daemon.storage.directory import RunDirectory

from .common import directory_argument


@click.command("repair")
@directory_argument
def command(directory: RunDirectory) -> None:
    """Rebuild a damaged run from its snapshots and journal. Keeps the damaged files.

    \b
    Example:
      lmcma repair runs/my
    """
    from lmcma_daemon.durable.repair import repair

    report = repair(directory)
    if not report.findings.damage:
        return click.echo("Nothing is damaged, and nothing was changed.")
    lines = list(report.findings.damage.values())
    if report.rebuilt_from:
        lines.append(f"Rebuilt the state from {report.rebuilt_from} and the journal.")
    if report.kept_in:
        lines.append(f"Kept in {report.kept_in}: {', '.join(report.moved)}.")
    lines.append(f"The run stands at evaluation {report.evaluations:,}.")
    count = f"{report.lost:,} later evaluation{'s' * (report.lost != 1)}"
    if report.exact and not report.lost:
        lines.append("No evaluation was lost.")
    elif report.exact:
        lines.append(
            f"Lost: {count}. Under the same rules, the run evaluates the same points again."
        )
    else:
        lines.append(
            f"Lost: {f'at least {count}' if report.lost else 'any later evaluations'}; the damage "
            "hides how far the run had come. Under the same rules, it evaluates the same "
            "points again."
        )
    click.echo("\n".join(lines))
