"""Checksums, JSON that carries its own, and the format's version."""

import json
from pathlib import Path
from typing import Any

import xxhash

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import StateError

FORMAT_VERSION = 1


def checksum(data: Any) -> str:
    return xxhash.xxh3_64_hexdigest(data)


def seal(content: Json, size: int) -> bytes:
    text = json.dumps(content, separators=(",", ":")).encode()
    sealed = checksum(text).encode() + b" " + text
    if len(sealed) > size:
        raise ValueError(f"a record of {len(sealed)} bytes does not fit in {size}")
    return sealed.ljust(size)


def unseal(data: bytes) -> Json | None:
    text = data[17 : data.rfind(b"}") + 1]
    intact = data == (checksum(text).encode() + b" " + text).ljust(len(data))
    return json.loads(text) if intact else None


def check_version(path: Path, found: int, key: str = "format_version", known: int = 0) -> None:
    if found > (known := known or FORMAT_VERSION):
        raise StateError(
            f"{path} has {key} {found}, and this release reads up to {known}. Upgrade lmcma-daemon."
        )
