"""The rules of `auto`, one to a file. ../rule.py says what a rule is."""

from typing import Any

from ..rule import Rule
from .averaging import Averaging
from .cumulation import Cumulation
from .one_sided import OneSided
from .quasi_newton import QuasiNewton
from .sequential import Sequential
from .survey import Survey

# The schedule chooses among these.
RULES: list[type[Rule[Any]]] = [Survey, OneSided, QuasiNewton, Sequential, Cumulation, Averaging]
