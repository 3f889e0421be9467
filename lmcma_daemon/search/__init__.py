"""The algorithm, with no I/O and no clock."""

from .answer import Answer
from .methods import method_of, new_search
from .parameters import Parameters
from .search import Search
from .space import Space
from .state import State

__all__ = ["Answer", "Parameters", "Search", "Space", "State", "method_of", "new_search"]
