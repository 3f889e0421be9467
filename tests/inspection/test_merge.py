"""Writing a whole model with the tuned tensors put in."""

import json
import os
import resource
import zipfile

import numpy as np
import pytest
from ml_dtypes import float8_e4m3fn
from safetensors import deserialize, safe_open
from safetensors.numpy import load_file, save_file

from lmcma_daemon import InputError, ResourceError, minimize
from lmcma_daemon.inspection import merge
from lmcma_daemon.inspection.export import export
from tests.inspection.test_model_export import described

FROZEN = {"fp8": np.arange(3).astype(float8_e4m3fn), "ids": np.arange(3), "nan": np.full(1, np.nan)}
TUNED = {"a": np.ones((2, 2), np.float16), "b": np.ones(3)}
INDEX = "model.safetensors.index.fp16.json"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tune(x0, tensors=("a", "b")):
    settings = {"seed": 1, "max_generations": 2, "directory": "run"}
    return minimize(np.sum, x0, 0.1, tensors=tensors, **settings).tensors


def raw(path):
    return dict(deserialize(path.read_bytes()))


def files(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def cached(tmp_path):
    """A sharded variant as Hugging Face's cache has it: links to blobs."""
    (blobs := tmp_path / "blobs").mkdir()
    (folder := tmp_path / "snapshot" / "pooling").mkdir(parents=True)
    shards = [{"a": TUNED["a"]}, {"b": TUNED["b"], "ids": FROZEN["ids"]}, {"nan": FROZEN["nan"]}]
    names = [f"model.fp16-0000{k}-of-00003.safetensors" for k in (1, 2, 3)]
    for name, shard in zip(names, shards, strict=True):
        save_file(shard, blobs / name)
    weight_map = {k: name for name, shard in zip(names, shards, strict=True) for k in shard}
    (blobs / INDEX).write_text(
        json.dumps({"metadata": {"total_size": 64}, "weight_map": weight_map})
    )
    (blobs / "config.json").write_text('{"model_type": "bert"}')
    for name in ("vocab.txt", "pytorch_model.bin"):
        (blobs / name).write_text(name)
    for blob in blobs.iterdir():
        (folder.parent / blob.name).symlink_to(blob)
    (folder / "vocab.txt").symlink_to(blobs / "vocab.txt")
    return folder.parent


@pytest.mark.parametrize("name", ["out.safetensors", "m.safetensors"])
def test_one_file_keeps_its_frozen_bytes_and_its_metadata(tmp_path, name):
    model, out = tmp_path / "m.safetensors", tmp_path / name
    save_file(TUNED | FROZEN, model, {"head": "b"})
    before, best = raw(model), tune(model, ["a", "head"])
    for _ in range(2):
        export("run", "best", out, model)
    after = raw(out)
    assert after.keys() == before.keys() and all(after[k] == before[k] for k in FROZEN)
    with safe_open(out, "numpy") as file:
        assert file.metadata() == {"head": "b", "format": "pt"}
        assert np.array_equal(file.get_tensor("a"), best["a"].astype("f4"))
        assert np.array_equal(file.get_tensor("b"), best["head"])


def test_an_archive_keeps_its_other_members(tmp_path):
    np.savez_compressed(model := tmp_path / "m.npz", **TUNED, **FROZEN, trap=np.array([None]))
    with zipfile.ZipFile(model, "a") as archive:
        archive.writestr("notes.txt", "mine")
        before = {name: archive.read(name) for name in archive.namelist()}
    best = tune(model, ["b"])
    export("run", "best", model, model)
    with zipfile.ZipFile(model) as archive:
        assert [k for k, data in before.items() if archive.read(k) != data] == ["b.npy"]
    assert np.array_equal(np.load(model)["b"], best["b"])


@pytest.mark.parametrize("name", ["out", "snapshot", "snapshot/inner"])
def test_a_folder_comes_whole_and_no_link_is_written_through(tmp_path, cached, name):
    blobs, best, out = files(tmp_path / "blobs"), tune(cached), tmp_path / name
    for source in (cached, cached / INDEX):
        assert "pytorch_model.bin" in export("run", "best", out, source)
    assert files(tmp_path / "blobs") == blobs
    index = json.loads((out / INDEX).read_text())
    saved = {k: load_file(out / shard)[k] for k, shard in index["weight_map"].items()}
    expected = best | {"a": best["a"].astype("f4"), "ids": FROZEN["ids"], "nan": FROZEN["nan"]}
    assert described(saved) == described(expected)
    assert index["metadata"]["total_size"] == sum(t.nbytes for t in saved.values())
    assert json.loads((out / "config.json").read_text())["torch_dtype"] == "float16"
    assert (out / "pooling/vocab.txt").read_text() == "vocab.txt"
    assert (out / "pytorch_model.bin").exists() == (out == cached) and not (out / "inner").exists()
    export("run", "best", joined := tmp_path / "joined.safetensors", cached)
    assert described(load_file(joined)) == described(expected)


@pytest.mark.parametrize("name", ["out", "snapshot"])
def test_a_merge_that_fails_changes_no_shard(tmp_path, cached, monkeypatch, name):
    def write(stream, pieces, metadata):
        if "b" in pieces:
            raise OSError(28, "No space left on device")
        real(stream, pieces, metadata)

    tune(cached)
    before, real = files(tmp_path), merge.write_safetensors
    monkeypatch.setattr(merge, "write_safetensors", write)
    with pytest.raises(ResourceError, match="Make room"):
        export("run", "best", tmp_path / name, cached)
    assert files(tmp_path) == before and not (tmp_path / "out").exists()


def test_a_merge_keeps_edits_and_takes_no_earlier_merge_along(tmp_path, cached):
    (cached / "dense").mkdir()
    save_file({"other": np.ones(1)}, cached / "dense/model.safetensors")
    tune(cached)
    for name in ("tuned", "tuned.safetensors"):
        export("run", "best", cached / name, cached)
    export("run", "best", out := tmp_path / "out-1.5", cached / INDEX)
    assert not any(out.glob("tuned*")) and (out / "dense/model.safetensors").exists()
    (out / "vocab.txt").write_text("mine")
    assert "stay: vocab.txt" in export("run", "best", out, cached / INDEX)
    assert (out / "vocab.txt").read_text() == "mine"


def test_a_folder_may_have_more_files_than_can_be_open(tmp_path, cached):
    tune(cached)
    for k in range(60):
        (cached / f"{k}.txt").touch()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 40, limits[1]))
    try:
        export("run", "best", tmp_path / "out", cached)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert (tmp_path / "out/59.txt").exists()


@pytest.mark.parametrize("private", ["", "inner"])
def test_what_a_folder_hid_stays_hidden(tmp_path, private):
    (base := tmp_path / "base").joinpath("inner").mkdir(parents=True)
    (base / "inner/token.txt").write_text("secret")
    save_file(TUNED, base / "model.safetensors")
    (base / private).chmod(0o700)
    tune(TUNED)
    export("run", "best", out := tmp_path / "out", base)
    assert not any(p.stat().st_mode & 0o077 for p in (out / private, out / "inner/token.txt"))
    assert out.stat().st_mode == base.stat().st_mode


def test_tensors_that_were_tied_in_a_dict_go_under_the_names_of_the_model(tmp_path):
    w, model = np.ones((2, 3)), tmp_path / "m.safetensors"
    best = tune({"a": w, "b": w, "c": w.T}, ["b"])
    for k, names in enumerate(("a", "b", "c", "abc")):
        save_file({name: np.zeros(best[name].shape) for name in names}, model)
        export("run", "best", out := tmp_path / f"{k}.safetensors", model)
        assert described(load_file(out)) == described({name: best[name] for name in names})


def test_a_model_or_a_place_that_does_not_fit_is_refused(tmp_path, cached):
    tune({"a": np.ones((2, 2)), "b": np.ones(3)})
    model, out = tmp_path / "m.safetensors", tmp_path / "out.safetensors"
    for tensors, message in [
        ({"a": TUNED["a"], "bert.b": TUNED["b"]}, "lacks b.*It has bert.b"),
        (TUNED | {"b": np.ones(4)}, r"b is float64 of the shape \(4,\)"),
        (TUNED | {"b": FROZEN["ids"]}, "b is int64"),
    ]:
        save_file(tensors, model)
        with pytest.raises(InputError, match=message):
            export("run", "best", out, model)
    save_file(TUNED, model)
    save_file(TUNED | FROZEN, out)
    for name in ("other/config.json", "rival/model.safetensors", "elsewhere/x", "linked/x"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("mine")
    (tmp_path / "linked/pooling").symlink_to(tmp_path / "elsewhere")
    before = files(tmp_path)
    for name, source, message in [
        ("out.safetensors", model, "holds the tensor fp8"),
        ("tuned.pt", cached, "name a .safetensors"),
        ("out.npz", model, "keeps the format"),
        ("best.csv", model, "name a .safetensors"),
        ("other", cached, "differs from"),
        ("rival", cached, "other weights"),
        ("linked", cached, "is a link"),
        ("snapshot/new.index.json", cached, "share its shards"),
        ("snapshot/model.fp16-00002-of-00003.safetensors", cached, "a file of"),
        ("run/snapshots", cached, "belongs to the run"),
    ]:
        with pytest.raises(InputError, match=message):
            export("run", "best", tmp_path / name, source)
    assert files(tmp_path) == before
