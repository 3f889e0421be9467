"""What a run stores beside its rows, as types. All its stored JSON is encoded and decoded here."""

import json
import logging
import secrets
import time
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from lmcma_daemon import __version__
from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.config import Config, from_stored, live_table, to_table, with_live
from lmcma_daemon.config.settings import VECTORS
from lmcma_daemon.errors import InputError, unknown_to_this_release
from lmcma_daemon.memory import Plan
from lmcma_daemon.objective.results import MOST_METRIC_NUMBERS
from lmcma_daemon.run import history
from lmcma_daemon.run.ledger import Ledger
from lmcma_daemon.run.run import Run
from lmcma_daemon.search import Parameters, Search, Space, State
from lmcma_daemon.search.auto_state import AutoState
from lmcma_daemon.search.rows import Rows
from lmcma_daemon.search.state import OBSERVATIONS
from lmcma_daemon.search.versions import SEARCHES, new_search
from lmcma_daemon.states import RunState
from lmcma_daemon.storage.commit import Commit, CommitContent, room_for_notes
from lmcma_daemon.storage.layout import Shapes
from lmcma_daemon.storage.segment import Position
from lmcma_daemon.storage.state_file import StateFile
from lmcma_daemon.storage.versions import FORMAT_VERSIONS, check_version
from lmcma_daemon.tensors import TensorLayout
from lmcma_daemon.variables.model_files.model import Model

log = logging.getLogger("lmcma_daemon")
LIBRARY_ARGS = "args_of_minimize"  # the key in `args` for the digest of `minimize`'s args
_SKIPPABLE = ("first_segment",)
_GROWTH_BYTES = 256  # that a status may gain between two changes of the settings


def _known(kind: type, stored: Json) -> Json:
    """The stored fields of a dataclass. One that only a later release knows is refused."""
    if unknown := stored.keys() - {field.name for field in fields(kind)}:
        raise unknown_to_this_release(f"the field {min(unknown)}")
    return stored


@dataclass
class RunStatus:
    """What changes in a run's life, apart from its search. Each commit stores it as its `notes`.

    A field that is added later needs a default, which is what older commits are read with.
    """

    state: RunState = RunState.STOPPED
    closed: bool = True  # a writer closed the run on this commit
    stop_reason: str | None = None
    starts: int = 0
    seconds: float = 0.0
    committed_at: float = 0.0
    host: str | None = None
    live: Json = field(default_factory=dict)  # the settings that may change, as a stored table
    python: str | None = None  # objective.python, whose file may have moved
    source: str | None = None  # the path of the config file last given to `run`
    sets: list[str] = field(default_factory=list)  # and the `--set`s over it
    source_digest: str | None = None  # of the files that name the objective, at the last start
    edited: bool = False  # it went on after an edit, unchecked: only stored runs have that
    worker_share: int | None = None  # as measured
    memory_planned_bytes: int | None = None
    disk_bytes: int | None = None
    # The _SKIPPABLE fields, which a commit may lack:
    first_segment: int | None = None  # of the journal: those before it were removed on purpose

    @classmethod
    def of(cls, commit: Commit) -> Self:
        upkeep = {k: v for k, v in commit.record.get("upkeep", {}).items() if k in _SKIPPABLE}
        status = cls(**_known(cls, commit.record["notes"]), **upkeep)
        status.state = RunState(status.state)
        return status

    @property
    def stored_bytes(self) -> int:
        return len(json.dumps(asdict(self), separators=(",", ":")))

    def take_plan(self, plan: Plan) -> None:
        """Take the plan's live settings and sizes, or refuse them if no commit could hold them."""
        live, python = live_table(plan.config), plan.config.objective.python
        if scorer := plan.config.validation.python:  # its file may have moved too
            live["validation"] = live.get("validation", {}) | {"python": scorer}
        least = replace(self, live=live, python=python, source=None, sets=[]).stored_bytes
        if (over := least + _GROWTH_BYTES - room_for_notes(plan.parameters.m)) > 0:
            raise InputError(
                f"The paths in [objective] are {over:,} bytes too long to be stored with "
                f"m = {plan.parameters.m:,}. Move the project to a shorter path."
            )
        self.live, self.python, self.worker_share = live, python, plan.measured_share
        self.memory_planned_bytes, self.disk_bytes = plan.memory_bytes, plan.disk_bytes


@dataclass(frozen=True)
class RunInfo:
    """What is fixed when a run is created: the dataset /run of its state and its snapshots."""

    run_id: int
    algorithm_version: int
    parameters: Parameters
    config: Config  # as first given; the live settings of now are in the RunStatus
    fingerprints: dict[str, str]  # of the problem's vectors
    stored: Json  # written back as read: its checksum identifies the files of one run

    @classmethod
    def new(cls, plan: Plan, fingerprints: dict[str, str], origin: Json | None = None) -> Self:
        """A fork's `origin` is what `origin_of_fork` gives for its parent."""
        config, p = plan.config, plan.parameters
        problem = replace(config.problem, dimension=p.dimension)
        if not config.objective.is_named:
            # A library's caller passes its arrays again at every start.
            arrays = [k for k in VECTORS if isinstance(getattr(problem, k), np.ndarray | Model)]
            problem = replace(problem, **{key: getattr(Config().problem, key) for key in arrays})
        search = replace(config.search, seed=p.seed, m=p.m)
        stored = {
            "run_id": secrets.randbits(53),
            "format_version": FORMAT_VERSIONS["state"],
            "parameters": asdict(p),
            "metric_numbers": plan.most_metric_numbers,
            "config": to_table(replace(config, problem=problem, search=search)),
            "fingerprints": fingerprints,
            "forked_from": None,
            "algorithm_version": plan.algorithm_version,
            "written_by": f"lmcma-daemon {__version__}",
            "created_at": time.time(),
        }
        if plan.layout:
            stored["layout"] = plan.layout.stored()
        return cls._decode(stored | (origin or {}))

    def origin_of_fork(self, path: str, evaluation: int, changed: list[str]) -> Json:
        """What a fork stores of this run, which it has read from `path`."""
        return {
            "forked_from": self.run_id,
            "parent": {"run": path, "evaluation": evaluation, "changed": changed},
            "forked_at": [*self.forked_at, evaluation],
        }

    @classmethod
    def of(cls, commit: Commit) -> Self:
        stored = commit.run_info()
        check_version(commit.path, stored["algorithm_version"], max(SEARCHES), "algorithm_version")
        return cls._decode(stored)

    @staticmethod
    def run_id_of(commit: Commit) -> int:
        """Which run a file belongs to. Nothing else is decoded, since it may be any run's."""
        return int(commit.run_info()["run_id"])

    @classmethod
    def _decode(cls, stored: Json) -> Self:
        return cls(
            run_id=stored["run_id"],
            algorithm_version=stored["algorithm_version"],
            parameters=Parameters(**_known(Parameters, stored["parameters"])),
            config=from_stored(stored["config"]),
            fingerprints=stored["fingerprints"],
            stored=stored,
        )

    @property
    def format_version(self) -> int:
        """Of its state and its snapshots. Format 1 has no ledger, and a journal of version 1."""
        return int(self.stored.get("format_version", 1))

    @cached_property
    def layout(self) -> TensorLayout | None:
        """The tensors that are its variables, if x0 had named ones."""
        return TensorLayout.from_stored(self.stored["layout"]) if "layout" in self.stored else None

    @property
    def parent(self) -> Json | None:
        """Of a fork: the path that it was made from, the evaluation, and the keys it changed."""
        return self.stored.get("parent")

    @property
    def forked_at(self) -> list[int]:
        """The evaluations at which it and its ancestors were forked."""
        return list(self.stored.get("forked_at", ()))

    @property
    def journal_version(self) -> int:
        return 1 if self.format_version == 1 else FORMAT_VERSIONS["journal"]

    @property
    def most_metric_numbers(self) -> int:
        """Format 1 drops metrics, so it has no lower limit than any run."""
        return int(self.stored.get("metric_numbers", MOST_METRIC_NUMBERS))

    @property
    def history_shape(self) -> tuple[int, int]:
        return history.shape(self.parameters, self.config.validation.enabled)

    @property
    def sign(self) -> float:
        """What turns a value into a cost, and back."""
        return -1.0 if self.config.problem.maximize else 1.0

    @property
    def sigma0(self) -> float:
        assert self.config.problem.sigma0 is not None
        return self.config.problem.sigma0

    @property
    def bounded(self) -> bool:
        """`Space.bounded`, without reading the space."""
        return (self.fingerprints["lower"], self.fingerprints["upper"]) != ("-inf", "inf")

    def config_in_force(self, status: RunStatus) -> Config:
        live = from_stored(status.live)
        config = with_live(self.config, live)
        if scorer := live.validation.python:
            config = replace(config, validation=replace(config.validation, python=scorer))
        return replace(config, objective=replace(config.objective, python=status.python))

    def read_space(self, commit: Commit) -> Space:
        return Space(**commit.space(), sigma0=self.sigma0, maximize=self.config.problem.maximize)

    def new_search(self, space: Space, rows: Rows, state: State | None = None) -> Search:
        return new_search(self.algorithm_version, self.parameters, space, rows, state)

    def new_ledger(self) -> Ledger:
        return Ledger.new(self.config, self.most_metric_numbers)


def stored_shapes(info: RunInfo) -> Shapes:
    """The arrays that a commit has room for."""
    p = info.parameters
    shapes = {name: kind for name, kind in State.shapes(p).items() if all(kind[0])}
    shapes["history"] = info.history_shape, "<f8"
    return shapes | dict(info.new_ledger().shapes(p)) if info.format_version > 1 else shapes


def write_commit(store: StateFile, run: Run, status: RunStatus, position: Position) -> Commit:
    """Save a run whose rows are in `store`, and which holds the journal up to `position`."""
    state = run.search.state
    status.seconds, status.committed_at = run.seconds, time.time()
    if status.stored_bytes > room_for_notes(run.search.parameters.m):
        log.warning("The --sets are too long to be stored: `resume` will not read the config file.")
        status.source, status.sets = None, []
    notes = asdict(status)
    content: CommitContent = {
        "scalars": state.scalars(),
        "observed": state.observations(),
        "upkeep": {key: notes.pop(key) for key in _SKIPPABLE},
        "notes": notes,
        "position": position,
    }
    if scalars := run.ledger.scalars():
        content["ledger"] = scalars
    run.take_census()
    vitals = run.ledger.vitals.stored()
    # A record of format 1 has only what the notes leave over.
    spare = room_for_notes(run.search.parameters.m) - status.stored_bytes
    if store.container.version > 1 or len(json.dumps({"vitals": vitals})) < spare:
        content["vitals"] = vitals
    arrays = (
        state.arrays() | {"history": run.history_table} | run.ledger.arrays(run.generation_size)
    )
    return store.commit(arrays, state.slots[: state.directions].tolist(), content)


def stored_scalars(commit: Commit) -> Json:
    """The scalars of a commit's State, with its observations if the writer made any."""
    scalars, observed = commit.record["scalars"], commit.record.get("observed", {})
    _known(AutoState, scalars.get("auto") or {})
    return scalars | {k: v for k, v in observed.items() if k in OBSERVATIONS}


def read_state(commit: Commit, info: RunInfo) -> tuple[State, Floats, Ledger]:
    """The search's state, the history's table and the ledger, as a commit saved them."""
    state = State.blank(info.parameters, **_known(State, stored_scalars(commit)))
    table, ledger = np.zeros(info.history_shape), info.new_ledger()
    for name, array in (state.arrays() | {"history": table}).items():
        commit.read(name, array)
    ledger.read(commit, info.parameters.population_after(state.restarts))
    return state, table, ledger
