"""The long campaigns behind docs/durability.md. The tests run a few cases of each."""

import argparse
import logging
import os
import sys
from collections import Counter
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

from tests import phases
from tests.durable import auto_cuts, busy, damage, faults, runs, syncs
from tests.migrations.power_cuts import Migration


def each(cases, play):
    """Counts the outcomes, and goes on past a failure."""
    outcomes = Counter()
    for done, case in enumerate(cases, 1):
        try:
            outcomes[play(case)] += 1
        except Exception as error:
            print(f"{case} FAILED: {error!r}", flush=True)
            outcomes["FAILED"] += 1
        if done % 1000 == 0:
            print(f"{done:,} of {len(cases):,}", file=sys.stderr, flush=True)
    return outcomes


def power(root, first, count):
    """Simulated power cuts, mixed with kills, failed syncs and damage. A tenth more migrate."""
    logging.disable()
    counts = Counter()

    def play(seed):
        syncs.schedule(root / "disk", seed, counts=counts).play()
        return "same bits, nothing lost"

    outcomes = each(range(first, first + (count or 20_000)), play)
    if migrations := (count or 20_000) // 10:
        outcomes += power_in_migrations(root, first, migrations)
    return outcomes + Counter({": ".join(key): n for key, n in counts.items() if key[0] != "sync"})


def power_in_migrations(root, first, count):
    logging.disable()
    counts = Counter()

    def play(seed):
        Migration(root / "disk", seed, counts).play()
        return "migrated whole, and went on"

    outcomes = each(range(first, first + (count or 2000)), play)
    return outcomes + Counter({key: n for key, n in counts.items() if isinstance(key, str)})


def power_with_auto(root, first, count, schedule=auto_cuts.AutoSchedule):
    logging.disable()
    counts = Counter()

    def play(seed):
        schedule(root / "disk", seed, counts).play()
        return "same bits, nothing lost"

    outcomes = each(range(first, first + (count or 20_000)), play)
    return outcomes + Counter({key: n for key, n in counts.items() if isinstance(key, str)})


def without(root, first, count):
    """The schedules of `power` that aim at a sync, with that sync taken out. They must fail."""
    logging.disable()

    def play(site):
        seeds = syncs.seeds_aimed_at(site, count or 20_000)
        failure = syncs.first_failure(root / "disk", seeds, site)
        assert failure, "nothing missed it"
        print(f"{site}: schedule {failure[0]}: {failure[1]:.150}", flush=True)
        return "missed when taken out"

    return each(list(syncs.NEEDED)[first:], play)


def fail(root, first, count):
    """ENOSPC, EIO and a short write at every call in turn."""
    scenes = faults.Faults(root)
    return each(scenes.cases()[first:][:count], scenes.outcome)


def spoil(root, first, count, configs=damage.paper_configs):
    """A flipped bit, a zeroed block, a truncation or a deletion, and then the commands."""
    made, counts = damage.originals(root, configs), Counter()
    seeds = range(first, first + (count or 2000))
    return each(seeds, lambda seed: damage.play(made, root / "run", seed, counts)) + counts


def read(root, first, count):
    """Five readers in a loop against a busy daemon."""
    outcomes = Counter()
    for dimension, share in ((30, 1), (5000, 2), (200_000, 20)):
        (folder := root / str(dimension)).mkdir()
        found = busy.read_while_busy(folder, dimension, max(1, (count or 300) // share))
        outcomes += Counter({f"n = {dimension}: {key}": n for key, n in found.items()})
    return outcomes


def main():
    campaigns = {"power": power, "syncs": without, "faults": fail, "damage": spoil, "readers": read}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:8} {job.__doc__}" for name, job in campaigns.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("campaign", choices=campaigns)
    parser.add_argument("--first", type=int, default=0, help="the first seed or case")
    parser.add_argument("--count", type=int, help="how many; the default is the full size")
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument(
        "--auto", action="store_true", help="power or damage: with auto, in each of its phases"
    )
    kinds.add_argument(
        "--measured",
        action="store_true",
        help="power or damage: with constraints, metrics, totals and validation",
    )
    kinds.add_argument("--old", action="store_true", help="power: only migrations of old runs")
    parser.add_argument("--single", action="store_true", help="power or syncs: in single precision")
    options = parser.parse_args()
    if options.single:
        if options.campaign not in ("power", "syncs"):
            parser.error("--single is for power and syncs")
        runs.SMALL["precision"] = phases.AUTO["precision"] = "single"
    if options.auto:
        campaigns = {
            "power": power_with_auto,
            "damage": partial(spoil, configs=damage.auto_configs),
        }
    elif options.measured:
        campaigns = {
            "power": partial(power_with_auto, schedule=auto_cuts.MeasuredSchedule),
            "damage": partial(spoil, configs=damage.measured_configs),
        }
    elif options.old:
        campaigns = {"power": power_in_migrations}
    if options.campaign not in campaigns:
        parser.error("--auto and --measured are for power and damage, and --old for power")
    with runs.scratch() as root:
        outcomes = campaigns[options.campaign](Path(root), options.first, options.count)
    for outcome, number in sorted(outcomes.items()):
        print(f"{number:9,}  {outcome}")
    print(f"{sum(os.times()[:4]):9,.0f}  CPU seconds")
    aims_at_phases = options.auto or options.measured
    missed = aims_at_phases and phases.failure(outcomes, options.auto, gradient=True)
    return missed or "FAILED" in outcomes


if __name__ == "__main__":
    sys.exit(main())
