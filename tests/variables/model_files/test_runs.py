"""The commands on a run whose x0 is a model file."""

import json

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

from lmcma_daemon import open_state
from tests.daemon.limits import reader_peak

OBJECTIVE = """
def loss(x, seed=None):
    return float(sum(((t - 1) ** 2).sum() for t in x.values()))

def score(x, seed):
    return float(x["lora.a"][1, 2])
"""
WEIGHTS = {name: np.zeros((2, 3)) for name in ("lora.a", "lora.b", "head.a", "head.b")}


@pytest.fixture
def model(project):
    (project.folder / "named.py").write_text(OBJECTIVE)
    save_file(WEIGHTS, file := project.folder / "m.safetensors")
    project.configure(
        problem={"dimension": None, "x0": file.name, "tensors": ["lora.*"], "sigma0": 0.3},
        objective={"python": "named.py:loss", "named": True},
        stop={"max_generations": 3},
    )
    return file


def exported(project, path, what="best"):
    (project.folder / "out.safetensors").unlink(missing_ok=True)
    project.lmcma("export", path, what, "out.safetensors")
    return load_file(project.folder / "out.safetensors")


def test_a_run_outlives_its_file(project, model):
    project.configure(
        objective={"workers": 1, "provide": ["seed"]}, validation={"python": "named.py:score"}
    )
    project.lmcma("run", "job.toml")
    model.unlink()
    project.lmcma("resume", "runs/job", "--foreground", "--set", "stop.max_generations=6")
    snapshot = project.lmcma("snapshot", "runs/job").stdout.strip()
    (project.run_dir / "state.h5").unlink()
    project.lmcma("repair", "runs/job")
    project.lmcma("fork", snapshot, "fork", "--set", "search.seed=2", "--set", "problem.upper=9")
    report = project.json("status", "runs/job")
    assert report["generation"] == 6 and report["failures"] == 0
    for path in ("runs/job", snapshot, "fork"):
        best = exported(project, path)
        assert list(best) == ["lora.a", "lora.b"]
        assert sum(((t - 1) ** 2).sum() for t in best.values()) == report["best_value"]
    validated = exported(project, "runs/job", "validated")
    assert validated["lora.a"][1, 2] == report["best_validation_value"]


def test_other_tensors_take_a_fork(project, model):
    project.lmcma("run", "job.toml")
    np.savez(project.folder / "m.npz", **WEIGHTS)
    project.lmcma("run", "job.toml", "--set=problem.x0=m.npz", "--set=problem.tensors=l*")
    refusal = project.lmcma("run", "job.toml", "--set=problem.tensors=head.*", status=4).stderr
    assert """--set 'problem.tensors=["head.*"]'""" in refusal
    project.lmcma("fork", "runs/job", "head", "--set=problem.tensors=head.*")
    with open_state(project.folder / "head") as state:
        assert state.best_value == np.inf and not state.mean.any() and not len(state.P)
    assert list(exported(project, "head", "mean")) == ["head.a", "head.b"]
    refusal = project.lmcma("fork", "runs/job", "all", "--set=problem.tensors=none", status=2)
    assert "start a new run" in refusal.stderr

    save_file({name: t + 1 for name, t in WEIGHTS.items()}, model)
    assert "problem.x0 is 1.0, was 0.0" in project.lmcma("run", "job.toml", status=4).stderr
    for name, x0, value in (("file", model.name, 1), ("number", 2, 2)):
        project.lmcma("fork", "runs/job", name, f"--set=problem.x0={x0}")
        assert exported(project, name, "mean")["lora.b"].tolist() == [[value] * 3] * 2


def test_a_file_far_larger_than_the_limit_and_thousands_of_tensors_fit(project, model):
    """The file is sparse. Its one large variable has no axis along which a slice would be small."""
    shapes = {"base": [2**29], "lora.wide": [1, 10**6]}
    shapes |= {f"lora.layers.{k}.self_attn.q_proj.weight": [2] for k in range(3000)}
    header, end = {}, 0
    for name, shape in shapes.items():
        start, end = end, end + 2 * int(np.prod(shape))
        header[name] = {"dtype": "BF16", "shape": shape, "data_offsets": [start, end]}
    with model.open("wb") as file:
        text = json.dumps(header).encode()
        file.write(len(text).to_bytes(8, "little") + text)
        file.truncate(file.tell() + end)
    limit = 170 * 2**20
    project.configure(
        objective={"python": None, "named": None, "benchmark": "sphere"},
        stop={"max_generations": 1},
        search={"population": 4},
        resources={"memory": limit},
    )
    for words in (("run", "job.toml"), ("export", "runs/job", "mean", "out.npz")):
        assert reader_peak(project, *words) < limit
    with np.load(project.folder / "out.npz") as out:
        assert len(out) == 3001 and out["lora.wide"].shape == (1, 10**6)
