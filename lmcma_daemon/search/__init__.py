"""The algorithm, with no I/O and no clock."""

from .parameters import Parameters
from .search import Search
from .space import Space
from .state import State
from .versions import new_search

__all__ = ["Parameters", "Search", "Space", "State", "new_search"]
