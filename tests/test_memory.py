import re

import pytest

from lmcma_daemon import ResourceError, memory
from lmcma_daemon.config import from_keywords
from lmcma_daemon.search import Space

MiB = 2**20


def plan(n=10**6, directory=None, share=None, **settings):
    config = from_keywords(**{"benchmark": "ellipsoid", "method": "lmcma"} | settings)
    return memory.plan_run(
        config, n, Space.of(0.0, 1.0, lower=config.problem.lower), directory, share
    )


@pytest.mark.parametrize(("limit", "least"), [("256MiB", 8), ("512MiB", 24), ("2GiB", 115)])
def test_the_limit_is_used(limit, least):
    chosen = plan(memory=limit)
    assert chosen.parameters.m >= least
    assert 0 <= chosen.limit - chosen.memory_bytes < 16.1e6  # no room for another row


@pytest.mark.parametrize("method", ["lmcma", "auto"])
@pytest.mark.parametrize("limit", ["256MiB", "512MiB", "1GiB"])
def test_single_precision_gets_twice_the_m_from_a_limit(limit, method):
    double, single = (plan(memory=limit, method=method, precision=p) for p in ("double", "single"))
    assert single.parameters.m >= 2 * double.parameters.m


def test_a_hundred_million_variables_fit_in_4_gib(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 2**40)
    assert plan(10**8, memory="4GiB", precision="single").parameters.m == 2


def test_m_is_the_papers_without_a_limit_and_capped_with_one():
    assert plan(10**4).parameters.m == 31
    assert [plan(n, memory="1GiB").parameters.m for n in (10, 2500, 10**5)] == [10, 100, 200]


def test_a_small_host_lowers_m(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 512 * MiB)
    assert plan().parameters.m == plan(memory="512MiB").parameters.m


@pytest.mark.parametrize(
    ("limit", "free", "m", "said"),
    [("2GiB", 7000, 68, True), ("2GiB", 0, 45, True), ("512MiB", 0, 25, False)],
)
def test_a_small_disk_lowers_m_aloud_and_not_below_the_default(
    monkeypatch, tmp_path, limit, free, m, said
):
    monkeypatch.setattr(memory, "free_disk", lambda path: free * MiB)
    chosen = plan(directory=tmp_path, memory=limit)
    assert chosen.parameters.m == m
    assert (f"m is {m} and not" in " ".join(chosen.disk_warnings(tmp_path))) == said


@pytest.mark.parametrize("kind", ["x0", "args"])
def test_long_lists_in_a_config_are_paid_for_and_named(kind):
    def with_list(length, **more):
        if kind == "x0":
            return plan(x0=[0.5] * length, **more)
        table = {"data": [[0.5] * 100] * (length // 100)}
        return plan(benchmark=None, python="m.py:f", args=table, **more)

    assert with_list(30_000, m=2).memory_bytes == with_list(100, m=2).memory_bytes
    with pytest.raises(ResourceError, match="put them in files"):
        with_list(10**6, memory="250MiB")


@pytest.mark.parametrize("m", [None, 30])
def test_a_refusal_names_the_smallest_limit_that_would_do(m):
    with pytest.raises(ResourceError) as refusal:
        plan(memory="100MiB", m=m)
    least = int(re.search(r"would do is (\d+)MiB", str(refusal.value))[1])
    assert plan(memory=least * MiB, m=m).parameters.m == (m or 2)
    with pytest.raises(ResourceError):
        plan(memory=(least - 1) * MiB, m=m)


@pytest.mark.parametrize(
    "option", [{"noisy": True}, {"learn_scales": True}, {"lower": -9}, {"workers": 2}]
)
def test_each_option_is_paid_for(option):
    assert plan(m=5, **option).memory_bytes >= plan(m=5).memory_bytes + 8e6


def test_memory_caps_the_population_of_restarts():
    small, large = (plan(memory=size, max_restarts=20).parameters for size in ("256MiB", "8GiB"))
    assert 45 < small.max_population < large.max_population


def test_nearby_measurements_give_one_share():
    assert {memory.share_for(size * MiB) for size in range(135, 160)} == {192 * MiB}


def test_only_a_run_that_passes_totals_on_pays_for_more_metrics():
    def own(**more):
        return plan(1000, benchmark=None, python="m.py:f", m=5, **more)

    assert [own(population=size).most_metric_numbers for size in (64, 512)] == [4096, 512]
    plain, paid = own(population=512), own(population=512, provide=["totals"])
    assert plain.parts["buffers"] == own(population=512, provide=["seed"]).parts["buffers"]
    assert paid.most_metric_numbers == 4096 and paid.memory_bytes > plain.memory_bytes + 14 * MiB
    assert own(validation=True).memory_bytes == own().memory_bytes + 8000
