"""Evaluations to solve CUTEst's problems, over those of the fastest rival.

Finished runs are kept, and not repeated. docs/experiments.md has the method.
"""

import argparse
from pathlib import Path

from benchmarks.cutest import report
from benchmarks.cutest.entrants import ENTRANTS
from benchmarks.cutest.scoring import read_marks, write_marks
from benchmarks.cutest.sets import SETS
from benchmarks.paper.cache import AUTO, RESULTS

a_set = argparse.ArgumentParser(add_help=False)
a_set.add_argument("set", choices=SETS)
runs = argparse.ArgumentParser(add_help=False, parents=[a_set])
runs.add_argument("--problems", nargs="+", metavar="NAME", help="only these problems or kinds")
runs.add_argument("--seeds", type=int, choices=range(1, 12, 2), default=3, help="of auto")

parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
command = parser.add_subparsers(dest="command", required=True).add_parser
score = command("score", parents=[runs], help="each problem's ratio, and a summary")
score.add_argument("--entrant", choices=ENTRANTS, default=AUTO)
picture = command("picture", parents=[runs], help="draw the data profile, cutest_SET.png")
picture.add_argument("--only", choices=ENTRANTS, nargs="+", default=list(ENTRANTS))
picture.add_argument("--figures", type=Path, default=RESULTS / "figures", help="a folder")
command("marks", parents=[a_set], help="choose the problems, run the rivals, and write SET.json")
arguments = parser.parse_args()

if arguments.command == "marks":
    write_marks(arguments.set, SETS[arguments.set]())
    parser.exit()

marks = read_marks(arguments.set)
if arguments.problems:
    names = {entry: {entry, entry.partition(",")[0], mark.kind} for entry, mark in marks.items()}
    if unknown := set(arguments.problems).difference(*names.values()):
        parser.error(
            f"{arguments.set} has no {', '.join(sorted(unknown))}: see {arguments.set}.json"
        )
    marks = {entry: mark for entry, mark in marks.items() if names[entry] & {*arguments.problems}}
if arguments.command == "score":
    report.score(arguments.entrant, marks, arguments.seeds)
else:
    arguments.figures.mkdir(parents=True, exist_ok=True)
    figure = report.data_profile(arguments.only, marks, arguments.seeds)
    figure.savefig(arguments.figures / f"cutest_{arguments.set}.png", dpi=90)
