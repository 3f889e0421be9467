"""The two sizes of the campaign. `full` takes about an hour on one core, `quick` about two."""

from dataclasses import dataclass

FUNCTIONS = ("sphere", "cigar", "different_powers", "rosenbrock", "discus", "ellipsoid")
ENOUGH = 25_000  # evaluations per variable, for a run that is meant to reach the target


@dataclass(frozen=True)
class Plan:
    scaling: dict[int, tuple[int, int]]  # n: seeds for the plain and for the rotated forms
    sampling: tuple[int, int]  # n, seeds
    baselines: tuple[int, int]  # n, and the budget of a baseline that may stall
    memory: tuple[tuple[int, int, int], ...]  # n, seeds, evaluations per variable
    spectra: tuple[int, int]  # n and evaluations per variable, as in an entry of `memory`
    nesterov: dict[int, tuple[int, int]]  # n: seeds, and those of the tuned settings
    opening: int  # n


PLANS = {
    "quick": Plan(
        scaling={8: (1, 1), 16: (1, 1)},
        sampling=(8, 1),
        baselines=(16, 20_000),
        memory=((16, 1, ENOUGH),),
        spectra=(16, ENOUGH),
        nesterov={32: (1, 1)},
        opening=1000,
    ),
    "full": Plan(
        scaling={32: (3, 3), 64: (3, 1), 128: (11, 11), 256: (1, 0)},
        sampling=(48, 3),
        baselines=(64, 200_000),
        memory=((128, 1, ENOUGH), (1024, 1, 2000), (10_000, 1, 50)),
        spectra=(1024, 2000),
        nesterov={128: (11, 11), 2048: (1, 3)},
        opening=10_000,
    ),
}
