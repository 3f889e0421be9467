"""Walks a user's lists and tables, to a depth that can still be shown and stored."""

from collections.abc import Iterator, Mapping

from lmcma_daemon.errors import InputError

MAX_DEPTH = 100
TOO_DEEP = f"lists and tables are nested more than {MAX_DEPTH} deep, the limit. Flatten them."


def parts(value: object, depth: float = 0) -> Iterator[object]:
    """The keys and single values within lists and tables. The limit also ends a cycle."""
    if not isinstance(value, list | tuple | Mapping):
        yield value
        return
    if depth == MAX_DEPTH:
        raise InputError(TOO_DEEP)
    if isinstance(value, Mapping):
        yield from value
    for item in value.values() if isinstance(value, Mapping) else value:
        if type(item) is not float:  # nothing to check, and a vector has millions
            yield from parts(item, depth + 1)
