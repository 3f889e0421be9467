import pytest

from lmcma_daemon.errors import InputError
from lmcma_daemon.host import cgroup_limits, host_memory
from lmcma_daemon.units import format_duration, format_size, parse_duration, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("512 mb", 512 * 10**6),
        ("1.5GiB", 3 * 2**29),
        ("4G", 2**32),
        ("4Gi", 2**32),
        ("2.01 GB", 2_010_000_000),
        ("10 bytes", 10),
        (1e9, 10**9),
        (2**62 + 1, 2**62 + 1),
    ],
)
def test_sizes_take_the_usual_spellings(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "GB", "-1G", "1,500MB", "4 gigs", True, float("inf"), [1]])
def test_unclear_sizes_are_refused(text):
    with pytest.raises(InputError, match="not a size"):
        parse_size(text)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90min", 5400),
        ("23h30m", 84600),
        ("2-12:00:00", 216000),
        ("2-12", 216000),
        ("1-0:30", 88200),
        ("01:02:03", 3723),
        ("1 day, 2 Hours", 93600),
        ("250ms", 0.25),
        (1e-5, 1e-5),
    ],
)
def test_durations_take_the_usual_spellings(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "10:30", "1h30", "1m30m", "1,5h", "-3s", "1:75:00", "1 month", float("nan"), True]
)
def test_unclear_durations_are_refused(text):
    with pytest.raises(InputError, match="Write"):
        parse_duration(text)


def test_rounding_carries_into_the_next_unit():
    assert [format_size(n) for n in (0, 1536, 2**30 - 1)] == ["0 B", "1.5 KiB", "1 GiB"]
    times = (0, 0.25, 4.21, 59.97, 3599.8, 84600, 86399, 100 * 86400)
    assert " ".join(map(format_duration, times)) == "0s 250ms 4.2s 1m 1h 23h30m 1d 100d"


@pytest.mark.parametrize(
    ("entry", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_parent_cgroup_counts(tmp_path, entry, file):
    limit = tmp_path / file
    (limit.parent / "step").mkdir(parents=True)
    limit.write_text("1000\n")
    (limit.parent / "step" / limit.name).write_text("max\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/job\n{entry}\n")
    assert list(cgroup_limits(tmp_path / "cgroup", tmp_path)) == [1000]


def test_host_memory_is_at_most_the_physical_memory():
    import psutil

    assert 2**26 < host_memory() <= psutil.virtual_memory().total
