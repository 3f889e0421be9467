"""How much of the journal is allocated before a generation's points are handed out."""

from lmcma_daemon.memory import MiB, most_places
from lmcma_daemon.storage.payload import LONGEST_KIND
from lmcma_daemon.storage.segment import RECORD_BYTES, places_for

from .metadata import RunInfo

_LEAST_LIMIT = MiB  # a smaller journal would be mostly spare room
_MOST_SPARE = 4 * MiB


def places_to_reserve(info: RunInfo, limit: int, size: int, each: int, first: bool) -> int:
    """For `size` results of `each` places, a validation, the generation's end, and some to spare.

    The spare holds the largest result that is allowed or, in an objective's `first` generation,
    when nothing is known of its results, as many of those as a segment should take.
    """
    places = size * each + 2 + places_for(LONGEST_KIND) * info.config.validation.enabled
    if limit < _LEAST_LIMIT or info.format_version == 1:
        return places
    largest = most_places(info.parameters, info.most_metric_numbers)
    if first:
        return places + min((size + 1) * largest, min(limit // 4, _MOST_SPARE) // RECORD_BYTES)
    return places + largest
