"""The problems that `auto` was developed on, and the rule that chooses others to judge it."""

import dataclasses
import re
import sys
import zlib
from collections.abc import Iterator

import numpy as np

from benchmarks.cutest import problems
from benchmarks.cutest.entrants import RIVALS
from benchmarks.cutest.problems import BOUNDED, CONSTRAINED, FREE
from benchmarks.cutest.scoring import Mark, Marks, set_mark, trace

DEVELOPMENT = """
    ARWHEAD,n=100 BOX,n=100 BROYDN7D,n=100 CHNROSNB COSINE,n=100 DIXMAANF,n=99 DIXON3DQ,n=100
    EDENSCH,n=100 EIGENALS,n=10 ERRINROS FMINSURF,p=11 GENROSE,n=100 NONDQUAR,n=100 QING
    SROSENBR,n=100 TOINTGSS,_n=100
    BDEXP,N=100 DIAGIQE,n=100 DIAGPQB,n=100 EXPLIN,N=120,M=10 HATFLDC OBSTCLAE,px=11,py=11
    RAYBENDL,_nknots=32 BQPGABIM TORSION1,q=6
    TRO3X3 DALLASS COSHFUN,m=20 OPTCNTRL ORTHREGB MAKELA4 LUKVLI1,n=50 LUKVLI10,n=50 GOULDQP1
    YAO,p=50
"""
LISTS = {  # sif2jax's own, by the kind that they hold
    "unconstrained_minimisation": FREE,
    "bounded_minimisation": BOUNDED,
    "bounded_quadratic": BOUNDED,
    "constrained_minimisation": CONSTRAINED,
    "constrained_quadratic": CONSTRAINED,
}
VARIABLES, MOST_CONSTRAINTS = range(10, 201), 500
SIZES = 100, 50, 10, 5  # for a size parameter, in turn; it may count the points along a grid's side
RUNAWAY = 1e6  # a best point this many times as large as x0, or as 1, shows an unbounded problem


def _checksum(name: str) -> int:
    return zlib.crc32(name.encode())


def _family(name: str) -> str:
    """Variants of one problem share their first four letters, or all that come before a digit."""
    return re.split(r"[\d,]", name)[0][:4]


def _candidates() -> Iterator[tuple[str, str]]:
    """Each name with its kind. Two fifths of the names are left for development."""
    for file in problems.source_folder().glob("_*/__init__.py"):
        for title, body in re.findall(
            r"^(\w+)_problems = \((.*?)^\)", file.read_text(), re.M | re.S
        ):
            names = re.findall(r"^ +(\w+)\(\),", body, re.M) if title in LISTS else []
            yield from ((name, LISTS[title]) for name in names if _checksum(name) % 5 >= 2)


def _sized(name: str) -> str | None:
    """Its entry: at its own size, or with its only size parameter set. None if neither fits."""
    fields = dataclasses.fields(problems.class_of(name))
    keys = [one.name for one in fields if one.type in (int, "int") and one.name != "y0_iD"]
    resized = [f"{name},{keys[0]}={size}" for size in SIZES] if len(keys) == 1 else []
    for entry in (name, *resized):
        try:
            if np.size(problems.instance(entry).y0) in VARIABLES:
                problems.load(entry)
                return entry
        except (AssertionError, IndexError, TypeError, ValueError):  # it cannot have that size
            continue
    return None


def _judged(name: str, kind: str) -> tuple[str, Mark] | str:
    """Its entry and mark, or why it is left out. Only the rivals are run."""
    if not (entry := _sized(name)):
        return "no size fits"
    p = problems.load(entry)
    if p.kind != kind:
        return f"it is listed as {kind}, and is {p.kind}"
    if sum(one["fun"](p.x0).size for one in p.constraints) > MOST_CONSTRAINTS:
        return "too many constraints"
    if not (mark := set_mark(entry)):
        return "no rival finds a feasible point that is better than x0"
    largest = max(trace(rival, entry)["largest"] for rival in RIVALS[kind])
    return "unbounded" if largest > RUNAWAY * np.abs(p.x0).max(initial=1) else (entry, mark)


def held_out() -> Marks:
    """Of each family that is new, the first that qualifies in the order of their checksums."""
    families, marks = set(map(_family, DEVELOPMENT.split())), {}
    for name, kind in sorted({*_candidates()}, key=lambda one: (_checksum(one[0]), one)):
        if _family(name) not in families:
            match _judged(name, kind):
                case (entry, mark):
                    marks[entry] = mark
                    families.add(_family(name))
                case reason:
                    print(f"{name} is left out: {reason}", file=sys.stderr)
    return dict(
        sorted(marks.items(), key=lambda item: (problems.KINDS.index(item[1].kind), item[0]))
    )


def development() -> Marks:
    return {entry: mark for entry in DEVELOPMENT.split() if (mark := set_mark(entry))}


SETS = {"development": development, "held_out": held_out}
