"""Sizes and durations, as people write and read them."""

import math
import numbers
import re
from decimal import Decimal

from lmcma_daemon.errors import InputError

_AMOUNT = r"((?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:e[+-]?\d{1,2})?)"
_SIZE = re.compile(_AMOUNT + r"\s*(?:([kmgtp])(i?b?)|b|bytes?)?")
_CLOCK = re.compile(r"(?:(\d{1,9})-)?(\d{1,9})(?::([0-5]\d))?(?::([0-5]\d(?:\.\d+)?))?")
_TERM = re.compile(_AMOUNT + r"\s*([a-z]+)(?:\s*,\s+|\s*)")
_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms msec millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
        (604800.0, "w week weeks"),
    )
    for name in names.split()
}


def _spelling(value: object) -> str:
    if isinstance(value, str):
        return value.strip().lower().replace("_", "")
    return str(value) if isinstance(value, numbers.Real) else ""


def parse_size(value: str | float) -> int:
    """Bytes. "GB" is decimal; "GiB" and a bare "G" are binary."""
    match = _SIZE.fullmatch(_spelling(value))
    if not match:
        raise InputError(
            f'{value!r:.60} is not a size. Write it like "512MiB", "1.5 GB" or "4G", or in bytes.'
        )
    amount, prefix, suffix = match.groups()
    power = "kmgtp".index(prefix) + 1 if prefix else 0
    return int(Decimal(amount) * (1000 if suffix == "b" else 1024) ** power)


def parse_duration(value: str | float) -> float:
    """Seconds. A bare number is seconds too."""
    text = _spelling(value)
    if re.fullmatch(_AMOUNT, text):
        return float(text)
    if clock := _CLOCK.fullmatch(text):
        if clock[1] is None and clock[4] is None:
            first, second = text.split(":", 1)
            raise InputError(
                f"{value!r} could be hours and minutes, or minutes and seconds. "
                f'Write "{first}h{second}m" or "{first}m{second}s".'
            )
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    total, position, larger = 0.0, 0, math.inf
    # Units must fall, so that "1m30m" is caught as the slip that it is.
    while (term := _TERM.match(text, position)) and _SECONDS.get(term[2], math.inf) < larger:
        larger = _SECONDS[term[2]]
        total += float(term[1]) * larger
        position = term.end()
    if not text or position < len(text):
        raise InputError(
            f'{value!r:.60} is not a duration. Write it like "45s", "90min", "23h30m", "1.5d" '
            'or "2-12:00:00".'
        )
    return total


def format_size(size: float) -> str:
    """To the nearest tenth of a binary unit: "512 MiB", "1.5 GiB"."""
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]
    while round(abs(size), 1) >= 1024 and len(units) > 1:
        size /= 1024
        units.pop(0)
    return f"{size:.1f}".removesuffix(".0") + " " + units[0]


def format_duration(seconds: float) -> str:
    """In its two largest units: "250ms", "4.2s", "23h30m"."""
    if not math.isfinite(seconds):
        return "forever"
    if 0 < seconds < 0.9995:
        return f"{seconds * 1000:.3g}ms"
    if seconds < 59.95:
        return f"{max(seconds, 0):.1f}".removesuffix(".0") + "s"
    for large, small, step, ratio in (("m", "s", 1, 60), ("h", "m", 60, 60), ("d", "h", 3600, 24)):
        whole, rest = divmod(round(seconds / step), ratio)
        text = f"{whole}{large}" + (f"{rest}{small}" if rest else "")
        if whole < (60 if large == "m" else 24):
            break
    return text
