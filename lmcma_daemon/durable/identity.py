"""What makes a run this run, and the notes on its life that each commit carries."""

import json
import os
import secrets
import shlex
import time
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lmcma_daemon import __version__
from lmcma_daemon.aliases import Json
from lmcma_daemon.config import (
    Config,
    Inputs,
    Objective,
    fixed_changes,
    from_table,
    to_table,
    with_live,
)
from lmcma_daemon.config.settings import VECTORS
from lmcma_daemon.core import Parameters, Space
from lmcma_daemon.core.parameters import ALGORITHM_VERSION
from lmcma_daemon.errors import StateError
from lmcma_daemon.objectives import source_digest
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.sealed import check_version

LIBRARY_ARGS = "args_of_minimize"  # the key of objective.args that stands for them


def space_of(inputs: Inputs) -> Space:
    vectors = inputs.scales, inputs.lower, inputs.upper
    return Space.of(inputs.x0, inputs.sigma0, *vectors, inputs.maximize)


@dataclass
class Notes:
    state: str = "stopped"
    closed: bool = True  # no writer has gone on from this commit
    stop_reason: str | None = None
    starts: int = 0
    seconds: float = 0.0
    committed_at: float = 0.0
    host: str | None = None
    live: Json = field(default_factory=dict)  # the settings that may change
    python: str | None = None  # objective.python, whose file may have moved
    source: str | None = None  # the config file last given to `run`
    sets: list[str] = field(default_factory=list)
    source_digest: str | None = None  # of the objective's file
    edited: bool = False  # earlier values may be from other code than that
    worker_share: int | None = None  # as measured
    memory_planned_bytes: int | None = None
    disk_bytes: int | None = None

    def is_other_code(self, digest: str | None) -> bool:
        return bool(digest and self.source_digest and digest != self.source_digest)

    def note_code(self, digest: str | None) -> bool:
        """Returns whether the objective's code is another than last time."""
        other = self.is_other_code(digest)
        self.source_digest, self.edited = digest or self.source_digest, self.edited or other
        return other


@dataclass(frozen=True)
class Identity:
    run_id: int
    parameters: Parameters
    config: Json
    fingerprints: dict[str, str]
    forked_from: int | None = None
    algorithm_version: int = ALGORITHM_VERSION
    written_by: str = f"lmcma-daemon {__version__}"
    created_at: float = field(default_factory=time.time)

    @classmethod
    def new(cls, config: Config, p: Parameters, fingerprints: dict[str, str], **more: Any) -> Self:
        objective, problem = config.objective, replace(config.problem, dimension=p.dimension)
        if not objective.is_named:
            # A library's caller passes its arrays again at every start.
            arrays = [key for key in VECTORS if isinstance(getattr(problem, key), np.ndarray)]
            problem = replace(problem, **{key: getattr(Config().problem, key) for key in arrays})
        search = replace(config.search, seed=p.seed, m=p.m)
        table = to_table(replace(config, problem=problem, search=search))
        return cls(secrets.randbits(53), p, table, fingerprints, **more)

    @classmethod
    def of(cls, commit: Commit) -> Self:
        run = commit.run()
        check_version(commit.path, run["algorithm_version"], "algorithm_version", ALGORITHM_VERSION)
        run["parameters"] = Parameters(**run["parameters"])
        return cls(**run)

    @property
    def maximize(self) -> bool:
        return bool(self.config["problem"].get("maximize"))

    def space(self, commit: Commit) -> Space:
        sigma0 = self.config["problem"]["sigma0"]
        return Space(**commit.space(), sigma0=sigma0, maximize=self.maximize)

    def config_in_force(self, notes: Notes) -> Config:
        config = with_live(from_table(self.config), from_table(notes.live))
        return replace(config, objective=replace(config.objective, python=notes.python))

    def require_same(
        self, notes: Notes, config: Config, inputs: Inputs | None, directory: Path
    ) -> None:
        """Refuse settings that would make another run. Without `inputs`, vectors are not read."""
        p = self.parameters
        if inputs and inputs.dimension != p.dimension:
            raise StateError(
                f"problem.dimension is {inputs.dimension}, but the run in {directory} has "
                f"{p.dimension}. Start it in another directory."
            )
        resolved = Parameters.of(p.dimension, **asdict(config.search) | {"seed": p.seed})
        before = self.config_in_force(notes)
        changes = {
            key: (old, new)
            for key, old, new in fixed_changes(before, config)
            if not _means_the_same(key, old, new, p, resolved)
        }
        changes |= _other_code(before.objective, config.objective, notes.source_digest)
        for key, new in (inputs.fingerprints() if inputs else {}).items():
            if new != self.fingerprints[key]:
                changes[f"problem.{key}"] = self.fingerprints[key], new
        if changes:
            raise _refusal(changes, to_table(config), directory)


def _means_the_same(key: str, old: Any, new: Any, stored: Parameters, now: Parameters) -> bool:
    section, name = key.split(".")
    if key == "objective.python" and old and new:
        return Path(old).name == Path(new).name  # _other_code looks at the folder
    if section == "search" and name != "seed":  # a default, spelled out or no longer so
        return bool(getattr(stored, name) == getattr(now, name))
    return False


def _other_code(old: Objective, new: Objective, digest: str | None) -> dict[str, tuple[Any, Any]]:
    """A project may be moved or copied. Another project's file of the same name is not that."""
    file = (old.python or "").rpartition(":")[0]
    key, place = ("python", file) if file.endswith(".py") else ("folder", old.folder)
    values = getattr(old, key), getattr(new, key)
    if values[0] == values[1] or not (digest and place and os.path.exists(place)):
        return {}
    return {} if source_digest(new) in (digest, None) else {f"objective.{key}": values}


def _refusal(changes: dict[str, tuple[Any, Any]], table: Json, directory: Path) -> StateError:
    sets = []
    for key in changes:
        section, name = key.split(".")
        sets += ["--set", f"{key}={as_toml(table.get(section, {}).get(name))}"]
    found = "; ".join(f"{key} is {new}, was {old}" for key, (old, new) in changes.items())
    line = shlex.join(["lmcma", "fork", str(directory), f"{directory}-fork", *sets])
    if len(line) > 1000:
        line = f"lmcma fork, with --set for {', '.join(changes)} (a long vector as a file)"
    return StateError(
        f"{directory} holds a run with other settings: {found:.500}.\n"
        f"Undo the change, or go on from it as a new run: {line}"
    )


def as_toml(value: Any) -> str:
    """A plain value, as `--set` reads it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    return "none" if value is None else json.dumps(value, ensure_ascii=False)
