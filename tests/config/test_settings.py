import re
import tomllib
from pathlib import Path

from lmcma_daemon.config import format_size
from lmcma_daemon.config.arrays import MAX_DIMENSION
from lmcma_daemon.config.files import MAX_CONFIG_BYTES
from lmcma_daemon.config.settings import BENCHMARKS, SECTION_OF, SETTINGS
from lmcma_daemon.config.vector_files import MAX_FILE_BYTES

REFERENCE = (Path(__file__).parents[2] / "docs" / "settings.md").read_text(encoding="utf-8")


def test_no_two_sections_share_a_key():
    assert len(SECTION_OF) == sum(map(len, SETTINGS.values()))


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
