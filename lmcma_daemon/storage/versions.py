"""The format version of each kind of file. Raising one leaves the other kinds as they are."""

from pathlib import Path
from typing import Literal

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import StateError

FileKind = Literal["state", "snapshot", "journal", "status", "control"]

# What is written, and the newest that can be read. migrations/ reads the older ones.
FORMAT_VERSIONS: dict[FileKind, int] = {
    "state": 3,
    "snapshot": 3,
    "journal": 3,
    "status": 2,
    "control": 1,
}


def is_newer(kind: FileKind, content: Json) -> bool:
    """Whether a JSON file has a newer format than this release reads."""
    return bool(content.get("format_version", 0) > FORMAT_VERSIONS[kind])


def check_version(path: Path, found: int, known: int) -> None:
    if found > known:
        raise StateError(
            f"{path} has format_version {found}, and this release reads up to {known}. "
            "Upgrade lmcma-daemon."
        )
