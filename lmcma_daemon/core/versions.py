"""Which search a run has. A change that moves one bit of any point needs a new version."""

from .parameters import Parameters
from .rows import Rows
from .search import Search
from .space import Space
from .state import State

SEARCHES: dict[int, type[Search]] = {1: Search}
ALGORITHM_VERSION = 1  # of a new run; a run keeps its version for life, and so do its forks


def version_for(parameters: Parameters) -> int:
    """The version of a new run."""
    return ALGORITHM_VERSION


def new_search(
    version: int,
    parameters: Parameters,
    space: Space,
    rows: Rows | None = None,
    state: State | None = None,
) -> Search:
    """The search of this version: at its start, or in the given state."""
    return SEARCHES[version](parameters, space, rows, state)
