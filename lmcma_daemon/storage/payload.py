"""The data that may follow a journal record: numbers, the kind of a failure, or a tell's news."""

import json
import struct
from collections.abc import Mapping, Sequence

import numpy as np

from lmcma_daemon.aliases import Floats, Json

from .segment import PADDING

LONGEST_KIND = 64  # bytes
MOST_NEWS_BYTES = 1536
NUMBER = -1  # the length of a metric that is no list
_COUNTS, _ENTRY, _DOUBLE = struct.Struct("<HH"), struct.Struct("<hB"), struct.Struct("<d")


def length_of(metric: float | Floats) -> int:
    return len(metric) if isinstance(metric, np.ndarray) else NUMBER


def pack_numbers(constraints: Sequence[float], metrics: Mapping[str, float | Floats]) -> bytes:
    count = len(constraints)
    parts = [_COUNTS.pack(count, len(metrics)), struct.pack(f"<{count}d", *constraints)]
    for name, metric in metrics.items():
        text = name.encode()
        parts += _ENTRY.pack(length_of(metric), len(text)), text
        parts.append(metric.tobytes() if isinstance(metric, np.ndarray) else _DOUBLE.pack(metric))
    return b"".join(parts)


def unpack_numbers(data: bytes) -> tuple[tuple[float, ...], dict[str, float | Floats]]:
    """The constraints and the metrics. A record without data has none."""
    metrics: dict[str, float | Floats] = {}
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


def most_bytes(numbers: int, names: int, longest_name: int) -> int:
    """Of a result with this many constraints and numbers of metrics, or of a failure."""
    return max(LONGEST_KIND, _COUNTS.size + 8 * numbers + names * (_ENTRY.size + longest_name))


def pack_kind(kind: str) -> bytes:
    return kind.encode(errors="replace")[:LONGEST_KIND]


def unpack_kind(data: bytes) -> str:
    """Ask and tell gives no kind."""
    return data.rstrip(PADDING).decode(errors="ignore") or "failed"


def pack_news(news: Json) -> bytes:
    return json.dumps(news, separators=(",", ":")).encode()


def unpack_news(data: bytes) -> Json:
    return dict(json.loads(data.rstrip(PADDING))) if data else {}
