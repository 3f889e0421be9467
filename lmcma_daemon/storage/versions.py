"""The format version of each kind of file. Raising one leaves the other kinds as they are."""

from pathlib import Path
from typing import Literal

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import StateError

FileKind = Literal["state", "snapshot", "journal", "status", "control"]

# The newest that can be read, and what a new run's files are stamped with. A run keeps its stamps,
# also in the snapshots and segments that it adds, so that the release which made it opens it.
FORMAT_VERSIONS: dict[FileKind, int] = {
    "state": 2,
    "snapshot": 2,
    "journal": 2,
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
