import re
import tomllib
from pathlib import Path

from lmcma_daemon.config.files import MAX_CONFIG_BYTES
from lmcma_daemon.config.settings import BENCHMARKS, MOST_CONSTRAINTS, SECTION_OF, SETTINGS
from lmcma_daemon.search import parameters
from lmcma_daemon.units import format_size
from lmcma_daemon.variables.arrays import MAX_DIMENSION
from lmcma_daemon.variables.vector_files import MAX_FILE_BYTES

REFERENCE = (Path(__file__).parents[2] / "docs" / "settings.md").read_text(encoding="utf-8")


def test_only_validation_shares_keys_and_they_have_the_objectives_defaults():
    shared = SETTINGS["validation"].keys() & SETTINGS["objective"].keys()
    assert len(SECTION_OF) + len(shared) == sum(map(len, SETTINGS.values()))
    for key in shared:  # since one entry of WHEN_ABSENT serves both
        assert SECTION_OF[key] == "objective"
        assert SETTINGS["validation"][key].default == SETTINGS["objective"][key].default


def test_the_settings_allow_as_many_constraints_as_the_search():
    assert MOST_CONSTRAINTS == parameters.MOST_CONSTRAINTS


def test_the_reference_has_each_setting_with_its_default_and_liveness():
    for section, declared in SETTINGS.items():
        text = REFERENCE.split(f"## [{section}]")[1].split("\n## ")[0]
        rows = re.findall(r"(?m)^\| `(\w+)` \| (.*?) \| (yes|no) \|", text)
        assert [row[0] for row in rows] == list(declared)
        for key, default, live in rows:
            setting, value = declared[key], None
            if default.startswith("`"):
                value = setting.parse(tomllib.loads(f"v = {default.strip('`')}")["v"], Path())
            assert (key, value, live == "yes") == (key, setting.default, setting.live)


def test_the_reference_has_the_benchmarks_and_the_limits():
    limits = [format_size(MAX_CONFIG_BYTES), format_size(MAX_FILE_BYTES), f"{MAX_DIMENSION:,}"]
    for text in [*(f"`{name}`" for name in BENCHMARKS), *(f"| {limit} |" for limit in limits)]:
        assert text in REFERENCE
