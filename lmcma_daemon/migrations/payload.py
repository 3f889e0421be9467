"""The data that may follow a journal record: constraints and metrics, or the kind of a failure."""

import struct

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.storage.segment import PADDING

NUMBER = -1  # the length of a metric that is no list
Metrics = dict[str, float | Floats]
_COUNTS, _ENTRY = struct.Struct("<HH"), struct.Struct("<hB")


def length_of(metric: float | Floats) -> int:
    return len(metric) if isinstance(metric, np.ndarray) else NUMBER


def unpack_numbers(data: bytes) -> tuple[tuple[float, ...], Metrics]:
    """The constraints and the metrics. A record without data has none."""
    metrics: Metrics = {}
    if not data:
        return (), metrics
    count, names = _COUNTS.unpack_from(data)
    constraints, at = struct.unpack_from(f"<{count}d", data, _COUNTS.size), _COUNTS.size + 8 * count
    for _ in range(names):
        length, size = _ENTRY.unpack_from(data, at)
        at += _ENTRY.size + size
        name, numbers = data[at - size : at].decode(), np.frombuffer(data, "<f8", abs(length), at)
        metrics[name] = float(numbers[0]) if length == NUMBER else numbers.copy()
        at += numbers.nbytes
    return constraints, metrics


def unpack_kind(data: bytes) -> str:
    """Ask and tell gives no kind, and format 1 has no place for one."""
    return data.rstrip(PADDING).decode(errors="ignore") or "failed"
