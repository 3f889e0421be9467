"""Race searches on equal budgets. Finished runs are kept, and not repeated.

A problem's mark is the lowest value that any rival has with half the budget. An entrant is in time
if it gets there with at most twice the evaluations of the fastest rival, and first if with fewer.
"""

import argparse
from pathlib import Path

from benchmarks.paper.cache import AUTO, RESULTS
from benchmarks.race import report
from benchmarks.race.entrants import ENTRANTS
from benchmarks.race.problems import GROUPS, NAMES
from benchmarks.race.scoring import read_marks, set_mark, write_marks

problems = argparse.ArgumentParser(add_help=False)
problems.add_argument(
    "--problems",
    choices=[*GROUPS, *NAMES],
    nargs="+",
    default=NAMES,
    metavar="NAME",
    help=f"problems, or the groups {', '.join(GROUPS)}",
)
several = argparse.ArgumentParser(add_help=False, parents=[problems])
several.add_argument("--only", choices=ENTRANTS, nargs="+", default=list(ENTRANTS))

parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
command = parser.add_subparsers(dest="command", required=True).add_parser
score = command("score", parents=[problems], help="how soon one entrant reaches each mark")
score.add_argument("entrant", choices=ENTRANTS, nargs="?", default=AUTO)
command("table", parents=[several], help="the true values at the end of the budget")
picture = command("picture", parents=[several], help="draw race.png, and count for each entrant")
picture.add_argument("--figures", type=Path, default=RESULTS / "figures", help="a folder")
command("marks", parents=[problems], help="run the rivals, and write marks.json again")
arguments = parser.parse_args()

names = [name for chosen in arguments.problems for name in GROUPS.get(chosen, (chosen,))]
match arguments.command:
    case "score":
        report.score(arguments.entrant, names)
    case "table":
        report.final_values(arguments.only, names)
    case "picture":
        arguments.figures.mkdir(parents=True, exist_ok=True)
        report.standings(arguments.only, names).savefig(arguments.figures / "race.png", dpi=90)
    case "marks":
        write_marks(read_marks() | {name: set_mark(name) for name in names})
