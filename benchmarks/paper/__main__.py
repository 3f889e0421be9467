"""Run the paper's experiments and draw their figures. Finished runs are kept, and not repeated."""

import argparse
from pathlib import Path

from benchmarks.paper.cache import RESULTS
from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.plans import PLANS

parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
parser.add_argument("size", choices=PLANS, nargs="?", default="quick")
parser.add_argument("--only", choices=EXPERIMENTS, nargs="+", default=EXPERIMENTS)
parser.add_argument("--figures", type=Path, default=RESULTS / "figures", help="a folder")
arguments = parser.parse_args()

arguments.figures.mkdir(parents=True, exist_ok=True)
for name in arguments.only:
    if figure := EXPERIMENTS[name](PLANS[arguments.size]):
        figure.savefig(arguments.figures / f"{name}.png", dpi=72)
