"""What happens to stored runs when a later release has another format or default."""

import dataclasses
import itertools
import json

import numpy as np
import pytest

from lmcma_daemon import LMCMA, StateError, minimize, open_state
from lmcma_daemon.config import from_keywords, from_stored, settings, to_table
from lmcma_daemon.durable import metadata, recovery
from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.inspection.summary import status
from lmcma_daemon.search import Parameters
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.disk import File
from lmcma_daemon.storage.segment import intact_header
from lmcma_daemon.storage.versions import FORMAT_VERSIONS
from tests.durable.commands import isolated, lmcma, succeed, write_config
from tests.durable.runs import config_of, opened, saved_bits


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def sphere(x):
    return x @ x


@pytest.fixture
def released(tmp_path):
    config = write_config(tmp_path / "released.toml", max_generations=3)
    isolated(succeed, "run", config, "--dir", tmp_path / "released")
    return tmp_path / "released"


# Other formats


@pytest.mark.processes
@pytest.mark.parametrize("newer", ["state", "journal"])
def test_a_newer_version_is_refused_by_name_and_left_alone(tmp_path, monkeypatch, newer):
    config, path = write_config(tmp_path / "my.toml"), tmp_path / "run"
    with monkeypatch.context() as later_release:
        for kind in {"state": ["state", "snapshot"], "journal": ["journal"]}[newer]:
            later_release.setitem(FORMAT_VERSIONS, kind, 99)
        with opened(path, config_of(benchmark="rosenbrock")) as run:
            snapshot = run.snapshot("monday")
    before = contents(path)
    commands = [("run", config, "--dir", path), ("fork", path, tmp_path / "fork")]
    commands += itertools.product(("status", "inspect", "verify", "repair", "snapshot"), [path])
    commands += itertools.product(("inspect", "verify"), [snapshot] * (newer != "journal"))
    for command in commands:
        result = isolated(lmcma, *command)
        assert (
            result.status == 4 and "format_version 99" in result.err and "Upgrade" in result.err
        ), command
    assert contents(path) == before


@pytest.mark.parametrize("kinds", [("state", "snapshot"), ("journal",), ("status",)])
def test_one_kind_of_file_gets_a_new_version_alone(tmp_path, monkeypatch, kinds):
    for kind in kinds:
        monkeypatch.setitem(FORMAT_VERSIONS, kind, 99)
    with LMCMA([1, 2], 1.0, directory=tmp_path) as search:
        files = {"state": tmp_path / "state.h5", "snapshot": search.snapshot()}
    found = {
        name: SavedRun.of(Source.at(file)).commit.container.header["format_version"]
        for name, file in files.items()
    }
    with File(tmp_path / "journal/00000000.log") as file:
        found["journal"] = intact_header(file).version
    found["status"] = json.loads((tmp_path / "status.json").read_text())["format_version"]
    assert found == {name: FORMAT_VERSIONS[name] for name in found}


def test_a_newer_status_file_is_passed_over_for_the_saved_run(tmp_path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setitem(FORMAT_VERSIONS, "status", 99)
        minimize(sphere, [1, 2], method="lmcma", max_generations=3, directory=tmp_path)
    report = status(RunDirectory(tmp_path))
    assert (report["state"], report["generation"]) == ("finished", 3)
    assert [row[0] for row in report["trend"]] == [7, 13, 19]


def test_a_newer_request_is_refused_and_not_carried_out(project, monkeypatch):
    with project.flag("hold"):
        daemon = project.daemon()
        monkeypatch.setitem(FORMAT_VERSIONS, "control", 99)
        refusal = isolated(lmcma, "stop", project.run_dir, "--now")
        assert refusal.status == 2 and "Restart it, to upgrade it" in refusal.err
        assert "evaluation-0" in project.lmcma("snapshot", "runs/job").stdout
        assert daemon.poll() is None


# Other settings and parameters


def change_defaults(monkeypatch, **defaults):
    """As a later release would, by editing settings.py."""
    for key, value in defaults.items():
        declared = settings.SETTINGS[settings.SECTION_OF[key]]
        monkeypatch.setitem(declared, key, declared[key]._replace(default=value))
        init = type(getattr(settings.Config(), settings.SECTION_OF[key])).__init__
        values = tuple(setting.default for setting in declared.values())
        monkeypatch.setattr(init, "__defaults__", values)


@pytest.mark.processes
def test_a_run_stores_every_setting(released):
    saved = SavedRun.of(Source.at(released))
    stored = {key for keys in saved.info.stored["config"].values() for key in keys}
    assert stored >= settings.SECTION_OF.keys()
    for section, declared in settings.SETTINGS.items():
        assert saved.info.stored["config"][section].keys() == declared.keys()
        live = {key for key, setting in declared.items() if setting.live}
        assert live <= saved.status.live.get(section, {}).keys()


@pytest.mark.processes
@pytest.mark.parametrize("lost", [None, "state.h5"])
def test_a_stored_run_keeps_its_meaning_when_defaults_change(released, monkeypatch, lost):
    def go_on(path):
        isolated(succeed, "resume", path, "--foreground", "--set=stop.max_generations=9")
        return saved_bits(path), SavedRun.of(Source.at(path)).config

    before = SavedRun.of(Source.at(released)).config
    isolated(succeed, "fork", released, twin := released.with_name("twin"))
    truth = go_on(twin)
    change_defaults(monkeypatch, maximize=True, noisy=True, keep_snapshots=1, max_evaluations=20)
    assert from_keywords().problem.maximize
    if lost:
        (released / lost).unlink()
        isolated(succeed, "repair", released)
    assert SavedRun.of(Source.at(released)).config == before
    isolated(succeed, "fork", released, fork := released.with_name("fork"))
    assert go_on(released) == go_on(fork) == truth


@pytest.mark.processes
def test_a_repair_keeps_later_live_settings_when_defaults_change(released, monkeypatch):
    isolated(succeed, "resume", released, "--foreground", "--set=stop.max_generations=9")
    before = SavedRun.of(Source.at(released)).config
    change_defaults(monkeypatch, maximize=True, keep_snapshots=1, max_evaluations=20)
    (released / "state.h5").unlink()
    isolated(succeed, "repair", released)
    assert SavedRun.of(Source.at(released)).config == before


def test_a_run_made_under_changed_defaults_stores_them(tmp_path, monkeypatch):
    with monkeypatch.context() as later_release:
        change_defaults(later_release, maximize=True, keep_snapshots=1)
        minimize(sphere, [1, 2], max_generations=1, directory=tmp_path)
    config = open_state(tmp_path).config
    assert config["problem"]["maximize"] and config["resources"]["keep_snapshots"] == 1


def test_a_stored_table_gives_back_every_type_of_setting():
    config = from_keywords(
        **{"x0": {"uniform": [0, 1]}, "scales": [1, 2], "lower": "low.npy", "upper": np.inf},
        **{"command": ["./sim", "{input}"], "folder": ".", "timeout": "1m", "memory": "1GiB"},
    )
    assert repr(from_stored(json.loads(json.dumps(to_table(config))))) == repr(config)
    config = from_keywords(args={"uniform": [0, 1], "folder": "x"})
    assert from_stored(to_table(config)) == config


def test_a_setting_of_a_later_release_is_refused_by_name():
    with pytest.raises(StateError, match=r"search\.colour.*Upgrade"):
        from_stored({"search": {"colour": "red"}})


@pytest.mark.processes
def test_a_field_that_a_later_release_has_committed_is_refused_by_name(released, monkeypatch):
    later = dataclasses.make_dataclass("Later", [("added", int, 7)], bases=(metadata.RunStatus,))
    with monkeypatch.context() as later_release:
        later_release.setattr(recovery, "RunStatus", later)
        isolated(succeed, "snapshot", released)
    refusal = isolated(lmcma, "inspect", released)
    assert refusal.status == 4 and "field added" in refusal.err and "Upgrade" in refusal.err


@pytest.mark.processes
def test_a_repair_writes_the_runs_description_back_as_it_was(released, monkeypatch):
    """Its checksum tells the files of one run, so a new parameter must not get into it."""
    later = dataclasses.make_dataclass(
        "Later", [("added", int, 7)], bases=(Parameters,), frozen=True
    )
    monkeypatch.setattr(metadata, "Parameters", later)
    before = SavedRun.of(Source.at(released))
    (released / "state.h5").unlink()
    isolated(succeed, "repair", released)
    after = SavedRun.of(Source.at(released))
    assert after.info.parameters.added == 7
    sums = [run.commit.container.datasets["run"]["checksum"] for run in (before, after)]
    assert sums[0] == sums[1]
