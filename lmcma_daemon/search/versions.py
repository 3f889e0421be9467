"""Which search a run has. A change that moves one bit of any point needs a new version."""

from .auto import AutoSearch
from .large_population import LargePopulationSearch, can_diverge
from .parameters import Parameters
from .rows import Rows
from .search import Search
from .space import Space
from .state import State

SEARCHES: dict[int, type[Search]] = {1: Search, 2: LargePopulationSearch, 3: AutoSearch}


def version_for(parameters: Parameters) -> int:
    """The version that a new run keeps for life.

    It is the oldest that gives the same points as the newest, so that older releases open the run.
    """
    if parameters.method == "auto":
        return 3
    return 2 if can_diverge(parameters, parameters.max_population) else 1


def needs_newer_version(version: int, p: Parameters) -> bool:
    """Whether a run of this version is likely enough to diverge that its user should be told."""
    return version < version_for(p) and p.max_population > p.dimension


def new_search(
    version: int,
    parameters: Parameters,
    space: Space,
    rows: Rows | None = None,
    state: State | None = None,
) -> Search:
    """The search of this version: at its start, or in the given state."""
    return SEARCHES[version](parameters, space, rows, state)
