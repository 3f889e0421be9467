"""Which settings a start uses, and whether they fit the run that is there."""

import contextlib
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

from lmcma_daemon.config import (
    Config,
    Inputs,
    Objective,
    from_table,
    load,
    resolve,
    to_table,
    to_toml,
)
from lmcma_daemon.config.settings import VECTORS
from lmcma_daemon.durable.copies import check_config
from lmcma_daemon.durable.identity import Identity, Notes, as_toml, space_of
from lmcma_daemon.durable.opening import advising_repair
from lmcma_daemon.durable.reading import Reading, Source
from lmcma_daemon.durable.starting import plan_for
from lmcma_daemon.errors import InputError, StateError
from lmcma_daemon.host import this_host
from lmcma_daemon.memory import Plan, plan_run
from lmcma_daemon.objectives import source_digest
from lmcma_daemon.storage.directory import RunDirectory

log = logging.getLogger("lmcma_daemon")


@dataclass
class Launch:
    """Without a source, the start is a `resume`."""

    directory: RunDirectory
    source: Path | None = None
    sets: list[str] = field(default_factory=list)
    seconds: float | None = None
    wait_for_lock: bool = False
    any_host: bool = True

    def load(self) -> Config:
        assert self.source
        config = load(self.source, self.sets)
        try:
            to_toml(config).encode()
        except UnicodeError:
            raise InputError(
                f"A path or a setting of {self.source} is not UTF-8 text, or this locale is not. "
                "Rename the folder, or set PYTHONUTF8=1."
            ) from None
        self.sets = _anchored(self.sets, config)
        return config

    def plan_new(self) -> tuple[Plan, Inputs]:
        config = self.load()
        inputs = resolve(config.problem)
        return plan_run(config, inputs.dimension, space_of(inputs), self.directory.path), inputs

    def preview(self) -> Plan:
        """What `run` would use: m is the run's own, if these settings are those of one."""
        if self.directory.holds_run():
            reading = Reading.of(Source.at(self.directory.path))
            with contextlib.suppress(StateError):
                config = self.settings_for(reading)
                if config.resources.memory == reading.config.resources.memory:
                    return plan_for(reading, config)
            log.warning(
                "%s holds a run with other settings, which keeps m = %d. This is the plan of a "
                "new run or a fork.",
                *(self.directory.path, reading.identity.parameters.m),
            )
        return self.plan_new()[0]

    def settings_for(self, reading: Reading) -> Config:
        if self.source:
            config = self.load()
            try:
                self.require_same(reading.identity, reading.notes, config)
            except StateError as error:
                evaluations, failures, _ = reading.tally.totals()
                if evaluations > failures:
                    raise
                raise StateError(
                    f"{str(error).splitlines()[0]}\nNo evaluation of it has succeeded, so delete "
                    f"{self.directory.path} and run this again."
                ) from None
        else:
            config = self._resume(reading)
        if reading.notes.is_other_code(source_digest(config.objective)):
            warn_of_edit(config.objective)
        return config

    def _resume(self, reading: Reading) -> Config:
        """The file that was given to `run` is still the truth, if it is still about this run."""
        notes, given = reading.notes, self.sets
        if not self.any_host and notes.host not in (None, this_host()):
            raise InputError(
                f"The run was last on {notes.host}, and this is {this_host()}, which may be a "
                "login node. Submit its job again, or add --here to start it on this host."
            )
        if notes.source != str(self.directory.config):
            with advising_repair(self.directory):
                check_config(self.directory)
        stored = from_table(to_table(reading.config), given)
        if not stored.objective.is_named:
            raise InputError(
                f"{self.directory.path} was made by the Python API, and names no objective. "
                "Run that program again, or `lmcma fork` it with --set objective.python=FILE:NAME."
            )
        self.sets = _latest(notes.sets + _anchored(given, stored))
        self.source = Path(notes.source) if notes.source else None
        if self.source:
            try:
                config = load(self.source, self.sets)
                self.require_same(reading.identity, notes, config)
            except (InputError, StateError) as error:
                problem = str(error).split("\n")[0]
                log.warning("Going on with the stored settings: %s", problem)
            else:
                log.info("Settings: %s.", self.describe())
                return config
        self.require_same(reading.identity, notes, stored, read_files=False)
        return stored

    def describe(self) -> str:
        overrides = "".join(f" --set {text:.60}" for text in self.sets)
        return f"{self.source}{', overridden by' * bool(overrides)}{overrides}"

    def require_same(
        self, identity: Identity, notes: Notes, config: Config, read_files: bool = True
    ) -> None:
        inputs = _inputs(identity, config, read_files)
        identity.require_same(notes, config, inputs, self.directory.path)


def warn_of_edit(objective: Objective) -> None:
    log.warning(
        "The objective's file has been edited. If its values have changed, the best one so far "
        "is stale: `lmcma fork` with --set objective.%s=... clears it.",
        "python" if objective.python else "command",
    )


def _inputs(identity: Identity, config: Config, read_files: bool) -> Inputs | None:
    """The run has its own copy of the vectors, so their files may be gone."""
    problem = replace(
        config.problem, dimension=config.problem.dimension or identity.parameters.dimension
    )
    if to_table(Config(problem))["problem"] == identity.config["problem"]:
        files = [v for key in VECTORS if isinstance(v := getattr(problem, key), Path)]
        if not (read_files and files and all(file.exists() for file in files)):
            return None
    return resolve(config.problem)


def _anchored(sets: list[str], config: Config) -> list[str]:
    """With absolute paths, so that they mean the same from another working directory."""
    table, anchored = to_table(config), []
    for text in sets:
        name = text.partition("=")[0].strip()
        section, _, key = name.partition(".")
        value = table.get(section, {}).get(key)
        anchored.append(f"{name}={as_toml(value)}" if isinstance(value, str) else text)
    return _latest(anchored)


def _latest(sets: list[str]) -> list[str]:
    by_key = {text.partition("=")[0].strip(): text for text in sets}
    return list(by_key.values())
