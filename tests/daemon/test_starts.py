import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.project import ROOT, Project, bits, wait_for

JOB = "runs/job"


@pytest.fixture
def short(project):
    return project.configure(stop={"max_evaluations": 110})


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"problem": {"sigma": 1}}, 2, "problem.sigma0"),
        ({"problem": {"x0": "gone.npy"}}, 2, "gone.npy"),
        ({"problem": {"x0": [1, 2]}}, 2, "length 2"),
        ({"problem": {"x0": [float("nan")] * 12}}, 2, "nan"),
        ({"problem": {"sigma0": 0}}, 2, "sigma0"),
        ({"problem": {"x0": [0] * 11 + [7], "upper": 5}}, 2, "11"),
        ({"objective": {"python": "nowhere:loss"}}, 2, "nowhere"),
        ({"objective": {"python": "model.py:cost", "workers": 1}}, 2, "cost"),
        ({"resources": {"memory": "20MiB"}}, 6, "smallest limit"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(project, change, status, words):
    error = project.configure(**change).lmcma("run", "job.toml", "--detach", status=status).stderr
    assert words.lower() in error.lower() and len(error.splitlines()) <= 2
    assert not (project.folder / "runs").exists()


@pytest.mark.parametrize("name", ["thesis.tex", "config.toml", "state.h5"])
def test_a_directory_that_holds_something_else_is_left_alone(short, name):
    short.run_dir.mkdir(parents=True)
    (short.run_dir / name).write_text("mine")
    assert name in short.lmcma("run", "job.toml", status=2).stderr
    assert [path.name for path in short.run_dir.iterdir()] == [name]


@pytest.mark.parametrize("n", [1, 2])
def test_the_smallest_problems_run(project, n):
    project.configure(problem={"dimension": n}, stop={"target": 1e-10}).lmcma("run", "job.toml")
    assert np.abs(np.load(project.run_dir / "best.npy")).max() < 1e-5


def test_a_finished_run_is_only_checked_until_its_budget_is_raised(short):
    short.lmcma("run", "job.toml")
    (short.run_dir / "best.npy").unlink()
    assert "Finished" in short.lmcma("run", "job.toml").stderr
    assert (len(short.calls()), short.json("status", JOB)["starts"]) == (111, 1)
    assert (short.run_dir / "best.npy").exists()
    short.configure(stop={"max_evaluations": 220}).lmcma("resume", JOB, "--foreground")
    assert bits(short.run_dir) == short.undisturbed(220)
    assert (short.run_dir / "history.csv").read_text().splitlines()[-1].startswith("20,220,")


def test_the_plan_of_a_finished_run_is_checked_too(short):
    short.configure(resources={"memory": "200MiB"}).lmcma("run", "job.toml")
    short.lmcma("run", "job.toml", "--set=objective.workers=16")
    assert (
        "too little"
        in short.lmcma("plan", "job.toml", "--set=objective.workers=16", status=6).stderr
    )


def test_other_settings_are_refused_with_a_fork_line_that_works(short):
    np.save(short.folder / "x0.npy", np.ones(12))
    short.configure(problem={"x0": "x0.npy"}).lmcma("run", "job.toml")
    (short.folder / "x0.csv").write_text("1;" * 11 + "1")
    short.configure(problem={"x0": "x0.csv"}, search={"c_sigma": 0.3}).lmcma("run", "job.toml")
    short.configure(problem={"x0": "x0.npy"}, search={"population": 20})
    np.save(short.folder / "x0.npy", np.arange(12))
    error = short.lmcma("run", "job.toml", status=4).stderr
    assert "search.population is 20" in error and "problem.x0" in error
    short.lmcma(*shlex.split(error.partition("new run: lmcma ")[2]))
    short.lmcma("run", "job.toml", "--dir", "runs/job-fork", "--set", "stop.max_evaluations=130")
    assert short.json("inspect", "runs/job-fork")["evaluations"] >= 130


def test_a_run_goes_on_without_its_config_and_vector_files(short):
    np.save(short.folder / "x0.npy", np.ones(12))
    short.configure(problem={"x0": "x0.npy"}).lmcma("run", "job.toml")
    for name in ("x0.npy", "job.toml"):
        (short.folder / name).unlink()
    short.lmcma("resume", JOB, "--foreground", "--set", "stop.max_evaluations=220")
    assert short.json("inspect", JOB)["evaluations"] == 221


def test_a_moved_project_goes_on_after_an_edit_that_changes_no_value(short, tmp_path):
    short.lmcma("run", "job.toml")
    moved = Project(shutil.move(short.folder, tmp_path / "moved"))
    with (moved.folder / "model.py").open("a") as file:
        file.write("# edited\n")
    moved.lmcma("run", "job.toml", "--set", "stop.max_evaluations=220")
    assert len(moved.calls()) == 221 and not moved.json("status", JOB)["objective_edited"]


def test_resuming_on_another_host_takes_a_word(short):
    if subprocess.run(["unshare", "-ru", "true"]).returncode:
        pytest.skip("no private host name can be had here")
    elsewhere = ["unshare", "-ru", "sh", "-c", 'hostname node7 && exec "$@"', "sh"]
    short.lmcma("run", "job.toml", prefix=elsewhere)
    resume = "resume", JOB, "--foreground", "--set", "stop.max_evaluations=220"
    assert "node7" in short.lmcma(*resume, status=2).stderr
    short.lmcma(*resume, "--here")
    assert len(set(short.calls())) == 220


@pytest.mark.parametrize("memory", [None, "1GiB"])
def test_an_objective_that_always_fails_loses_nothing(short, memory):
    with short.configure(objective={"workers": 1}, resources={"memory": memory}).flag("broken"):
        assert "licence server" in short.lmcma("run", "job.toml", status=3).stderr
        assert len(short.calls()) == 11
    if not memory:  # with a limit, no run is made until a worker has been measured
        assert short.json("status", JOB)["state"] == "failed"
    short.lmcma("run", "job.toml")
    assert len(short.calls("<")) == 110 and short.json("status", JOB)["failures"] == 0
    assert bits(short.run_dir) == short.undisturbed(110)


def test_a_drawn_seed_is_recorded(short):
    short.configure(search={"seed": None}).lmcma("run", "job.toml")
    short.lmcma("run", "job.toml", "--set", "stop.max_evaluations=220")
    seed = short.json("inspect", JOB)["seed"]
    assert bits(short.run_dir) == short.configure(search={"seed": seed}).undisturbed(220)


def test_the_slow_path_says_so_and_has_the_same_bits(short):
    assert "slow path" in short.lmcma("run", "job.toml", env={"LMCMA_KERNELS": "numpy"}).stderr
    assert short.json("status", JOB)["kernels"] == "numpy"
    assert bits(short.run_dir) == short.undisturbed(110)


def test_every_way_to_evaluate_gives_the_same_bits(short):
    expected = short.configure(search={"population": 6}).undisturbed(18)
    script = (  # model.loss, without the cost of importing NumPy for each value
        "import sys; x = map(float, open(sys.argv[1])); "
        "print(repr(sum((10.0 ** (i % 5) * v * v for i, v in enumerate(x)), 0.0)))"
    )
    ways = {
        "workers": {"workers": 3},
        "batches": {"python": "model.py:losses", "batch": 4, "workers": 1},
        "command": {
            "python": None,
            "batch": None,
            "command": [sys.executable, "-S", "-c", script, "{input}"],
            "input_format": "text",
        },
    }
    for name, objective in ways.items():
        short.configure(objective=objective)
        for budget, more in ((6, []), (18, ["--set=objective.workers=2"])):
            short.lmcma(
                "run", "job.toml", "--dir", name, f"--set=stop.max_evaluations={budget}", *more
            )
        assert bits(short.folder / name) == expected


def test_a_dask_cluster_gives_the_same_bits_and_its_loss_is_resumable(project):
    from distributed import LocalCluster

    project.configure(objective={"workers": None, "args": {"pause": 0.005}})
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster:
        soon = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
        on_dask = "--set", f"objective.scheduler={cluster.scheduler_address}"
        for _ in range(2):  # a finished run is checked there too
            said = project.lmcma("run", "job.toml", *on_dask, "--set=stop.max_generations=2").stderr
        assert len(project.calls()) == 23 and "could not be checked" not in said
        daemon = project.daemon(*on_dask, env=soon)
        wait_for(lambda: len(project.calls()) > 40)
    assert daemon.wait(120) == 3
    saved = project.json("status", JOB)
    assert saved["failures"] == 0 and "scheduler" in saved["error"]
    budget = saved["evaluations"] + 30
    project.lmcma("run", "job.toml", "--set", f"stop.max_evaluations={budget}")
    assert bits(project.run_dir) == project.undisturbed(budget)


def test_the_digits_network_learns(project):
    project.lmcma("run", ROOT / "configs" / "digits.toml", "--set=stop.max_evaluations=1000")
    assert project.json("inspect", "runs/digits")["best_value"] < 1.0  # guessing gives 2.3


def test_another_projects_objective_of_the_same_name_is_refused(short, tmp_path):
    short.lmcma("run", "job.toml")
    other = Project(tmp_path / "other").configure(stop={"max_evaluations": 121})
    other.lmcma("run", "job.toml", "--dir", short.run_dir)  # an unchanged copy is the same
    (short.folder / "model.py").write_text("def loss(x): return 1000.0")
    assert "objective.python" in short.lmcma("run", "job.toml", status=4).stderr


def test_a_typo_does_not_part_a_run_from_its_config(short):
    short.lmcma("run", "job.toml")
    short.configure(stop={"max_evaluation": 1})
    resume = "resume", JOB, "--foreground"
    assert "stored settings" in short.lmcma(*resume, "--set", "stop.max_evaluations=121").stderr
    short.configure(stop={"max_evaluation": None, "max_generations": 12})
    assert "job.toml" in short.lmcma(*resume, "--set", "stop.max_evaluations=none").stderr
    assert short.json("status", JOB)["stop_reason"] == "max_generations"


def test_a_heavier_objective_is_measured_and_a_fork_makes_room_for_it(short):
    (short.folder / "heavy.py").write_text("held = b'1' * 10**8\ndef loss(x): return x[0]")
    short.configure(problem={"dimension": 50_000}, stop={"max_evaluations": 1})
    short.configure(objective={"python": None, "benchmark": "sphere"}).lmcma("run", "job.toml")
    limit = "--set=resources.memory=300MiB"
    heavy = "--set=objective.python=heavy.py:loss", "--set=objective.workers=1"
    short.lmcma("fork", JOB, "a", limit, *heavy, "--set=stop.max_evaluations=50")
    assert "fork" in short.lmcma("resume", "a", "--foreground", status=6).stderr
    short.lmcma("fork", "a", "b", limit)
    short.lmcma("resume", "b", "--foreground")


def test_closed_standard_streams_do_no_harm(project):
    project.configure(objective={"args": {"pause": 0.01}})
    project.lmcma("run", "job.toml", "--detach", prefix=["sh", "-c", '"$@" <&- 2>&-', "sh"])
    project.lmcma("pause", JOB)
    assert project.json("status", JOB)["state"] == "paused"


def test_a_stop_before_the_run_is_made_succeeds_and_leaves_nothing(project):
    with project.configure(resources={"memory": "1GiB"}).flag("hold"):
        daemon = project.daemon()
        project.lmcma("stop", JOB, "--now")
    assert daemon.wait(60) == 0 and not (project.folder / "runs").exists()


def test_a_stop_while_an_existing_run_is_measured_is_obeyed(short):
    short.lmcma("run", "job.toml")
    short.configure(resources={"memory": "1GiB"}, stop={"max_evaluations": None})
    with short.flag("hold"):
        daemon = short.daemon()
        short.lmcma("stop", JOB, "--now", "--timeout", "1m")
    assert daemon.wait(60) == 0 and len(short.calls()) == 111


def test_resume_goes_on_after_the_file_of_x0_is_overwritten(project):
    (project.folder / "x0.txt").write_text("1\n" * 12)
    project.configure(problem={"x0": "x0.txt"}, stop={"max_generations": 2})
    project.lmcma("run", "job.toml")
    project.lmcma("export", "runs/job", "mean", "x0.txt")
    project.lmcma("run", "job.toml", status=4)
    project.lmcma("resume", "runs/job", "--foreground", "--set=stop.max_generations=3")
    assert project.json("inspect", "runs/job")["generation"] == 3


def test_a_run_without_a_value_is_not_sent_to_fork(project):
    project.configure(objective={"python": None, "workers": 1, "command": ["false"]})
    project.lmcma("run", "job.toml", status=3)
    project.configure(objective={"command": ["echo", "1"]})
    message = project.lmcma("run", "job.toml", status=4).stderr
    assert "objective.command" in message and "delete" in message and "fork" not in message


def test_run_on_a_run_directory_points_to_resume(project):
    project.run_dir.mkdir(parents=True)
    assert "lmcma resume" in project.lmcma("run", "runs/job", status=2).stderr
