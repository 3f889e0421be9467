"""No export or plot replaces a file with less than it held."""

import os
import shutil

import numpy as np
import pytest
from safetensors.numpy import save_file

from lmcma_daemon import InputError, minimize
from lmcma_daemon.inspection.export import export
from lmcma_daemon.inspection.plots import plot
from tests.inspection.test_merge import files, in_a_folder  # noqa: F401

W = np.ones(3)
KINDS = [
    *(("best", ending) for ending in ("npy", "csv", "txt", "npz", "safetensors")),
    *(("history", ending) for ending in ("npy", "csv", "txt")),
    *(("totals", "json"), ("totals", "csv"), ("evaluations", "csv")),
]


def run(generations):
    settings = {"tensors": ["w"], "scales": "scales.npy", "seed": 1, "directory": "run"}
    settings["method"] = "lmcma"  # whose history has the fewest columns
    minimize(
        lambda x: (x @ x, {"a b": 1}), "m.safetensors", max_generations=generations, **settings
    )


@pytest.fixture(autouse=True)
def short_run(in_a_folder):  # noqa: F811
    save_file({"w": W, "frozen": W}, "m.safetensors")
    np.save("scales.npy", W)
    run(2)


def test_an_export_replaces_an_earlier_one_but_no_longer_table(tmp_path):
    shutil.copytree("run", "short")
    for generations in (2, 4):
        run(generations)
        for what, ending in KINDS:
            export("run", what, tmp_path / f"{what}.{ending}")
    before = files(tmp_path)
    for what, ending in KINDS:
        if what in ("history", "evaluations"):
            with pytest.raises(InputError, match="rows that this export lacks"):
                export("short", what, tmp_path / f"{what}.{ending}")
        for other in {kind for kind, end in KINDS if end == ending} - {what}:
            with pytest.raises(InputError, match="would be lost"):
                export("run", other, tmp_path / f"{what}.{ending}")
    assert files(tmp_path) == before


def test_inputs_other_models_and_the_files_of_runs_are_left_alone(tmp_path):
    os.symlink("m.safetensors", "link.safetensors")
    os.link("m.safetensors", "hard.safetensors")
    os.symlink("run", "same")
    shutil.copy("m.safetensors", "copy.safetensors")
    shutil.copytree("run", "other")
    save_file({"w": W}, "noted.safetensors", {"licence": "mine"})
    np.savez("wider.npz", w=np.ones(4))
    np.save("longer.npy", np.ones(4))
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    (tmp_path / "cut.npz").write_bytes(b"PK\3\4 and no more")
    before = files(tmp_path)
    for names, message in [
        ("m.safetensors link.safetensors hard.safetensors", "frozen.*--merge"),
        ("scales.npy", r"problem\.scales"),
        ("run/best.npy same/best.npy other/best.npy run/history.csv run/validated.npy", "belongs"),
        ("copy.safetensors", "frozen.*--merge"),
        ("noted.safetensors wider.npz longer.npy data.csv cut.npz", "would be lost"),
    ]:
        for name in names.split():
            with pytest.raises(InputError, match=message):
                export("run", "best", tmp_path / name)
    assert files(tmp_path) == before


def test_only_a_point_may_replace_the_start_and_never_a_shard(tmp_path):
    np.save(x0 := tmp_path / "x0.npy", W)
    result = minimize(np.sum, x0, max_generations=1, directory="flat")
    with pytest.raises(InputError, match=r"problem\.x0"):
        export("flat", "scales", x0)
    export("flat", "best", x0)
    assert np.array_equal(np.load(x0), result.x)
    save_file({"w": W}, shard := tmp_path / "s.safetensors")
    (index := tmp_path / "m.index.json").write_text('{"weight_map": {"w": "s.safetensors"}}')
    minimize(np.sum, index, max_generations=1, directory="sharded")
    with pytest.raises(InputError, match=r"part of problem\.x0.*--merge"):
        export("sharded", "best", shard)
    export("sharded", "best", index, index)


def test_a_point_replaces_a_plain_vector_in_any_form(tmp_path):
    for array in (np.arange(3), np.ones((3, 1)), np.ones(2, "f4")):
        np.save(out := tmp_path / "v.npy", array)
        export("run", "best", out)
        assert np.load(out).shape == (3,)
    out = tmp_path / "v.txt"
    for text in ("1 2 3", "[1.5, 2, 3]", "1,5;2;3e-1", "- 1\n- 2\n- 3\n"):
        out.write_text(text)
        export("run", "best", out)
        assert np.array_equal(np.loadtxt(out), np.load("v.npy"))
    for text in ("1 2 3 4", "1 2 3 # mine", "a,1\nb,2\nc,3\n", "x\n1\n2\n3\n", "5 6\n7 8\n"):
        out.write_text(text)
        with pytest.raises(InputError, match="would be lost"):
            export("run", "best", out)


def test_scales_replace_their_input_and_a_history_a_narrower_one(tmp_path):
    export("run", "scales", tmp_path / "scales.npy")
    assert np.all(np.load("scales.npy") > W)
    minimize(np.sum, W, method="auto", max_generations=3, directory="auto")
    export("run", "history", out := tmp_path / "h.npy")
    export("auto", "history", out)
    assert np.load(out).shape == (3, 11)
    with pytest.raises(InputError, match="column"):
        export("run", "history", out)
    np.save(out, np.eye(2))
    with pytest.raises(InputError, match="would be lost"):
        export("run", "history", out)


def test_a_file_becomes_no_more_open(tmp_path):
    os.chmod("m.safetensors", 0o600)
    export("run", "best", merged := tmp_path / "o.safetensors", tmp_path / "m.safetensors")
    assert merged.stat().st_mode & 0o777 == 0o600
    for what, ending in KINDS:
        (out := tmp_path / f"{what}.{ending}").touch(0o640)
        mode = out.stat().st_mode
        export("run", what, out)
        assert out.stat().st_mode == mode and out.stat().st_size


@pytest.mark.parametrize("ending", ["png", "svg", "pdf"])
def test_a_plot_replaces_only_a_plot(tmp_path, ending):
    from matplotlib.figure import Figure

    from lmcma_daemon.inspection.earlier_exports import require_picture

    Figure().savefig(out := tmp_path / f"plot.{ending}")
    require_picture(out)
    out.write_bytes(paper := out.read_bytes()[:8] + b" of somebody's own")
    with pytest.raises(InputError, match="would be lost"):
        plot("run", out)
    assert out.read_bytes() == paper
