"""Checksums, and sealed JSON: text that carries its own checksum."""

import json
from collections.abc import Mapping
from typing import Any

import xxhash

from lmcma_daemon.aliases import Json


def checksum(data: Any) -> str:
    return xxhash.xxh3_64_hexdigest(data)


def seal(content: Mapping[str, Any], size: int) -> bytes:
    text = json.dumps(content, separators=(",", ":")).encode()
    sealed = checksum(text).encode() + b" " + text
    if len(sealed) > size:
        raise ValueError(f"a record of {len(sealed)} bytes does not fit in {size}")
    return sealed.ljust(size)


def unseal(data: bytes) -> Json | None:
    text = data[17 : data.rfind(b"}") + 1]
    intact = data == (checksum(text).encode() + b" " + text).ljust(len(data))
    return json.loads(text) if intact else None
