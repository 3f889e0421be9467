"""The format version of each kind of file. Raising one leaves the other kinds as they are."""

from pathlib import Path
from typing import Literal

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import StateError

FileKind = Literal["state", "snapshot", "journal", "status", "control"]

# What a new file is stamped with, and the newest that can be read. An old file keeps its stamp.
FORMAT_VERSIONS: dict[FileKind, int] = {
    "state": 1,
    "snapshot": 1,
    "journal": 1,
    "status": 1,
    "control": 1,
}


def is_newer(kind: FileKind, content: Json) -> bool:
    """Whether a JSON file has a newer format than this release reads."""
    return bool(content.get("format_version", 0) > FORMAT_VERSIONS[kind])


def check_version(path: Path, found: int, known: int, key: str = "format_version") -> None:
    if found > known:
        raise StateError(
            f"{path} has {key} {found}, and this release reads up to {known}. Upgrade lmcma-daemon."
        )
