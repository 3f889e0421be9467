"""Halve and double each tuned constant of `auto`, and show what that does on the quick suites.

A figure is the distance from the optimum over that of the unchanged code: the geometric mean over
the readings of a run, the seeds, and the problems that the change touches. Over 1 is worse.
Finished runs are kept for as long as the search's code is unchanged.
"""

import argparse
import ast
import hashlib
import importlib
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.auto import suites
from benchmarks.auto.suites import SUITES, Case, Rng
from benchmarks.paper.cache import AUTO, Result, cached, code_key
from benchmarks.paper.meter import Vector
from benchmarks.paper.report import table
from lmcma_daemon import LMCMA
from lmcma_daemon.search import auto

Make = Callable[[Rng], Case]
FOLDER = Path(auto.__file__).parent
READINGS = 8  # evenly spaced over the budget, so that speed counts as well as the end
SOLVED, LOST = 1e-8, 10.0  # times the start's distance: no reading counts as less, or as more
FINE = 100  # for each unit by which a constraint is violated
SURE = 2.5  # standard errors, from which a figure is in bold
SUITES_DIGEST = hashlib.sha256(Path(suites.__file__).read_bytes()).hexdigest()[:6]


class Constant(NamedTuple):
    module: ModuleType
    name: str
    place: int | None  # in a tuple of numbers

    @property
    def value(self) -> Any:
        whole = getattr(self.module, self.name)
        return whole if self.place is None else whole[self.place]

    def __str__(self) -> str:
        place = "" if self.place is None else f"[{self.place}]"
        return f"{self.module.__name__.rpartition('.')[2]}.{self.name}{place}"


def modules() -> dict[str, ModuleType]:
    files = (f.relative_to(FOLDER).with_suffix("") for f in sorted(FOLDER.rglob("[!_]*.py")))
    return {f.name: importlib.import_module(".".join((auto.__name__, *f.parts))) for f in files}


def assigned(module: ModuleType) -> list[str]:
    """The names in capitals that the module sets, and does not import."""
    body = ast.parse(inspect.getsource(module)).body
    targets = (target for line in body if isinstance(line, ast.Assign) for target in line.targets)
    nodes = (node for target in targets for node in ast.walk(target))
    return [node.id for node in nodes if isinstance(node, ast.Name) and node.id.isupper()]


def constants(module: ModuleType) -> Iterator[Constant]:
    for name in assigned(module):
        value = getattr(module, name)
        for place in range(len(value)) if isinstance(value, tuple) else (None,):
            if type((constant := Constant(module, name, place)).value) in (int, float):
                yield constant


@contextmanager
def scaled(constant: Constant, factor: float) -> Iterator[None]:
    """Change it in its module, and in those that import it. An integer stays one."""
    home, name, place = constant
    old, new = getattr(home, name), type(constant.value)(constant.value * factor)
    with ExitStack() as stack:
        for module in modules().values():
            if module is home or (vars(module).get(name) is old and name not in assigned(module)):
                whole = new if place is None else (*old[:place], new, *old[place + 1 :])
                stack.enter_context(patch.object(module, name, whole))
        yield


def _distance(case: Case, x: Vector) -> float:
    violation = max(0.0, case.constraints(x).max()) if case.constraints else 0.0
    return abs(case.true(x) - case.least) + FINE * violation


def score(make: Make, seed: int) -> float:
    """The mean logarithm of the answer's distance from the optimum, over the start's."""
    case, readings = make(np.random.default_rng(seed)), list[float]()
    f, g, first = case.noisy or case.true, case.constraints, _distance(case, case.x0)
    settings: dict[str, Any] = {"lower": case.lower, "upper": case.upper}
    settings |= {"constraints": len(g(case.x0))} if g else {}
    search = LMCMA(
        case.x0, case.sigma0, seed=seed, method=AUTO, max_evaluations=case.budget, **settings
    )
    while len(readings) < READINGS:
        due = case.budget * (len(readings) + 1) / READINGS
        while search.evaluations < due and not search.stop_reason and SOLVED not in readings:
            points = search.ask()
            search.tell(points, [(f(x), {"constraints": g(x)}) if g else f(x) for x in points])
        answer = search.mean if case.noisy or search.best_x is None else search.best_x
        readings.append(max(SOLVED, min(LOST, _distance(case, answer) / first)))
    return float(np.log(readings).mean())


def _scores(make: Make, seeds: int) -> Result:
    scores = [score(make, seed) for seed in range(1, seeds + 1)]
    spent = seeds * make(np.random.default_rng(0)).budget
    return {"scores": scores, "best": math.exp(np.mean(scores)), "evaluations": spent}


def _unchanged(make: Make, seeds: int) -> Result:
    """With the names that its functions use: a change of any other cannot matter."""
    called: set[CodeType] = set()

    def note(frame: FrameType, event: str, argument: object) -> None:
        called.add(frame.f_code)

    sys.settrace(note)
    try:
        result = _scores(make, seeds)
    finally:
        sys.settrace(None)
    ours = (code for code in called if code.co_filename.startswith(str(FOLDER)))
    names = {f"{Path(code.co_filename).stem}.{name}" for code in ours for name in code.co_names}
    return result | {"names": sorted(name for name in names if name.split(".")[1].isupper())}


def _is_used(constant: Constant, names: list[str]) -> bool:
    users = (modules()[name.split(".")[0]] for name in names if name.endswith(f".{constant.name}"))
    return any(user is constant.module or constant.name not in assigned(user) for user in users)


def _changes(
    constant: Constant, factor: float, makers: list[Make], seeds: int
) -> dict[str, Vector]:
    """For each problem on which anything changes, each seed's change of the score."""
    changes = {}
    for make in makers:
        key = (*code_key(AUTO), SUITES_DIGEST, make.__name__, seeds)
        before = cached("constants", key, partial(_unchanged, make, seeds))
        if _is_used(constant, before["names"]):
            with scaled(constant, factor):
                after = cached("constants", (*key, constant, factor), partial(_scores, make, seeds))
            if after["scores"] != before["scores"]:
                changes[make.__name__] = np.subtract(after["scores"], before["scores"])
    return changes


def _summary(constant: Constant, factor: float, makers: list[Make], seeds: int) -> str:
    try:
        changes = _changes(constant, factor, makers, seeds)
    except (ArithmeticError, LookupError, ValueError) as error:  # such as a rate over 1
        return f"fails: {type(error).__name__}"
    if not changes:
        return "no change"
    by_seed = np.mean(list(changes.values()), axis=0)
    variances = [change.var(ddof=1) / seeds for change in changes.values()]
    mean, error = by_seed.mean(), math.sqrt(sum(variances)) / len(changes)
    figure = f"**{math.exp(mean):.2f}**" if abs(mean) > SURE * error else f"{math.exp(mean):.2f}"
    worst = max(changes, key=lambda name: changes[name].mean())
    loss = math.exp(changes[worst].mean())
    return f"{figure} ± {error:.2f} on {len(changes)}; at worst {loss:.2f}, {worst}"


def main() -> None:
    found, program = modules(), "python -m benchmarks.auto.constants"
    parser = argparse.ArgumentParser(prog=program, description=__doc__)
    parser.add_argument("--modules", choices=found, nargs="+", default=list(found))
    parser.add_argument("--suites", choices=SUITES, nargs="+", default=list(SUITES))
    parser.add_argument("--seeds", type=int, default=4, help="at least 2")
    arguments = parser.parse_args()
    if arguments.seeds < 2:
        parser.error("an error needs two runs: give --seeds 2 or more")
    makers = [make for suite in arguments.suites for make in SUITES[suite]]
    for name in arguments.modules:
        rows = [
            (
                one,
                f"{one.value:g}",
                *(_summary(one, by, makers, arguments.seeds) for by in (0.5, 2)),
            )
            for one in constants(found[name])
        ]
        table(name, ("constant", "value", "halved", "doubled"), rows)


if __name__ == "__main__":
    main()
