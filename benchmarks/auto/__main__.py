"""What `auto` gains, beyond the race. Finished runs are kept, and not repeated."""

import argparse

from benchmarks.auto import ablations, applications, sizes

EXPERIMENTS = {
    "opening": sizes.opening,
    "million": sizes.million,
    "population": sizes.population,
    "small": sizes.small,
    "ablations": ablations.report,
    "applications": applications.report,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks.auto", description=__doc__)
parser.add_argument("--only", choices=EXPERIMENTS, nargs="+", default=list(EXPERIMENTS))
for name in parser.parse_args().only:
    EXPERIMENTS[name]()
