"""The search of each stored `algorithm_version`."""

from .auto.search import AutoSearch
from .large_population import LargePopulationSearch
from .search import Search

SEARCHES: dict[int, type[Search]] = {1: Search, 2: LargePopulationSearch, 3: AutoSearch}
