from tests.daemon import limits


def test_a_daemon_and_its_readers_stay_under_the_limit(project):
    figures = limits.whole_life(project, 500_000, "176MiB", period=1, population=6)
    assert figures["m"] >= 8 and figures["paused MiB"] < 110


def test_leaking_workers_are_replaced_within_the_limit(project):
    assert limits.leaking_workers(project, 120)["m"] > 2
