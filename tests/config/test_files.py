import json
import re
from pathlib import Path

import pytest

from lmcma_daemon.config import from_table, load, resolve, template, to_table, to_toml
from lmcma_daemon.errors import InputError
from lmcma_daemon.host import host_memory

TEXT = """# Größe
[problem]
x0 = "start.csv"
sigma0 = 0.5
lower = [-inf, 0]
[objective]
python = "model.py:loss"
args = { hidden = 32, rate = 0.1 }
batch = 8
[stop]
max_evaluations = 1e8
max_time = 12:00:00
[resources]
memory = "50%"
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "c.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "c.toml"


def test_paths_become_absolute_and_units_become_numbers(path):
    config = load(path)
    assert config.problem.x0 == path.parent / "start.csv"
    assert config.objective.python == f"{path.parent}/model.py:loss"
    assert config.objective.folder == path.parent
    assert (config.stop.max_evaluations, config.stop.max_time) == (10**8, 43200)
    assert config.resources.memory == host_memory() // 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_config(path, encoding):
    clean = load(path)
    path.write_text(TEXT, encoding=encoding, newline="\r\n")
    assert load(path) == clean


@pytest.mark.parametrize(
    "sets", [[], ["problem.x0.uniform=[0,1]", 'objective.command=["a b","$(é)"]']]
)
def test_toml_and_json_read_back_equal(path, sets):
    config = load(path, sets)
    assert from_table(json.loads(json.dumps(to_table(config)))) == config
    copy = path.parent / "elsewhere" / "c.toml"
    copy.parent.mkdir()
    copy.write_text(to_toml(config), encoding="utf-8")
    assert load(copy) == config
    assert load(copy, ["problem.lower=[-inf,1]"]) != config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma0", "sigma", "Did you mean problem.sigma0"),
        ("[stop]", "[stops]", r"Did you mean \[stop\]"),
        ("[stop]", "[[stop]]", "is a section"),
        ("[stop]", "", r"belongs in \[stop\]"),
        ("[problem]", "", r"key of \[problem\]"),
        ('python = "model.py:loss"', "", "No objective"),
        ("batch = 8", 'benchmark = "sphere"', "both benchmark and python"),
        ("batch = 8", "batch = 8\nbatch = 9", "line 10.*twice"),
        ("32", "2024-01-01", "objective.args"),
        ('"start.csv"', "“start.csv”", "line 3.*curly"),
        ("start.csv", r"C:\Users\x.csv", "line 3.*forward slashes"),
        ("start.csv", r"data\new.csv", "problem.x0.*forward slashes"),
        ('"50%"', "512MiB", 'line 14.*"quotes"'),
        ('"50%"', "512", '"512MiB"'),
        ("0.5", "0,5", "without commas"),
        ("0.5", ".5", "digit on each side"),
        pytest.param("# ", "#" * 2**23, "8 MiB", id="huge"),
    ],
)
def test_a_slip_gets_one_short_message(path, old, new, message):
    path.write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"(?s)c.toml.*{message}") as caught:
        load(path)
    assert str(caught.value).count("\n") <= 1


def test_a_value_in_an_unknown_encoding_is_not_guessed(path):
    path.write_text(TEXT.replace("start", "départ"), encoding="cp1252")
    with pytest.raises(InputError, match="UTF-8"):
        load(path)


def test_paths_in_a_set_start_from_the_working_directory(path):
    assert load(path, ["problem.x0=a b.npy"]).problem.x0 == Path.cwd() / "a b.npy"


def test_the_template_and_each_of_its_examples_are_valid(path):
    path.write_text(template())
    assert resolve(load(path).problem).dimension == 10_000 and not load(path).validation.enabled
    path.write_text(re.sub(r"(?m)^# (?!python|command)(\w+ = |\[)", r"\1", template()))
    assert load(path).objective.workers == 4 and load(path).validation.enabled
