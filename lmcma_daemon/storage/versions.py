"""The format version of each kind of file. Raising one leaves the other kinds as they are."""

from pathlib import Path
from typing import Literal

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import StateError

FileKind = Literal["state", "snapshot", "journal", "status", "control"]

# The newest that can be read, and what a new file is stamped with. But a state gets the oldest that
# holds its run, so that older releases open it, and a snapshot its state's. A file keeps its stamp.
FORMAT_VERSIONS: dict[FileKind, int] = {
    "state": 2,
    "snapshot": 2,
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
