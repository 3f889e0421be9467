"""Reading model files: which tensors become variables, in what order, and what is refused."""

import io
import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
from ml_dtypes import bfloat16, float8_e4m3fn
from safetensors.numpy import save, save_file

from lmcma_daemon.config import from_keywords, resolve
from lmcma_daemon.errors import InputError

ONES = np.ones(2, np.float32)
WEIGHTS = {
    "b.weight": np.arange(6, dtype=np.float32).reshape(2, 3),
    "a.10": np.array([-1.5, 2**100], bfloat16),
    "a.2": np.array([0.25], np.float16),
    "empty": np.ones((0, 3)),
    "gain[0]": np.array(0.1),
}
VECTOR = [-1.5, 2.0**100, 0.25, 0, 1, 2, 3, 4, 5, 0.1]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(x0, **keywords):
    return resolve(from_keywords(x0=x0, **keywords).problem)


def test_the_order_is_that_of_the_names_however_the_tensors_were_saved(tmp_path):
    save_file(WEIGHTS, "wrong name.csv")
    np.savez("plain.npz", **WEIGHTS)
    odd = {"b.weight": np.asfortranarray(WEIGHTS["b.weight"].astype(">f4"))}
    np.savez_compressed("odd.npz", **dict(reversed((WEIGHTS | odd).items())))
    shard_of = {name: f"{k % 2}.safetensors" for k, name in enumerate(WEIGHTS)}
    for shard in set(shard_of.values()):
        save_file({name: t for name, t in WEIGHTS.items() if shard_of[name] == shard}, shard)
    (tmp_path / "m.safetensors.index.json").write_text(json.dumps({"weight_map": shard_of}))
    sources = "wrong name.csv", "plain.npz", "odd.npz", "m.safetensors.index.json", WEIGHTS | odd
    for inputs in map(read, sources):
        assert inputs.x0.tolist() == VECTOR
        assert inputs.fingerprints() == read(WEIGHTS).fingerprints()
        assert [t.dtype for t in inputs.layout.tensors][:3] == ["bfloat16", "float16", "float32"]


def test_tensors_longer_than_a_block_are_read_whole():
    big = np.random.default_rng(1).normal(size=(301, 500)).astype(np.float32)
    save_file({"w": big}, "m.safetensors")
    np.savez_compressed("m.npz", w=np.asfortranarray(big))
    for file in ("m.safetensors", "m.npz"):
        assert np.array_equal(read(file).x0, big.ravel())


def test_patterns_choose_and_their_order_does_not_count():
    save_file(WEIGHTS | {"fp8": np.ones(3, float8_e4m3fn), "on": np.ones(1, bool)}, "m")
    assert read("m", tensors=["gain[0]", "a.*", "a.?"]).x0.tolist() == [*VECTOR[:3], 0.1]
    assert read("m", tensors="*.weight").dimension == 6
    for tensors, message in [
        (["a.*", "Weight"], "no tensor matches 'Weight'.*It has b.weight.$"),
        (["lora*"], "It has a.10, a.2, b.weight, .* and 1 more"),
        (["on"], r"matches only on \(bool\)"),
        (["empty"], "0 numbers"),
        (None, "fp8 is float8_e4m3.*Leave it out with problem.tensors"),
        ([], "one or more"),
    ]:
        with pytest.raises(InputError, match=message):
            read("m", tensors=tensors)
    with pytest.raises(InputError, match="x0 has none"):
        read([1, 2], tensors=["a"])


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_what_is_no_float_stays_out_with_a_warning(tmp_path, caplog):
    np.savez("m.npz", w=ONES, count=np.array(3), label="cat", trap=np.array([Trap()]))
    assert read("m.npz").dimension == 2
    assert "count (int64), label (str96), trap (object)" in caplog.text
    assert not (tmp_path / "unpickled").exists()
    np.savez("m.npz", w=ONES, z=np.ones(2, complex))
    with pytest.raises(InputError, match="z is complex128"):
        read("m.npz")


def test_a_bad_number_is_named_by_its_tensor_and_index():
    save_file({"a": ONES, "w": np.array([[0, 0], [np.nan, 0]], bfloat16)}, "m")
    with pytest.raises(InputError, match=r"w\[1, 0\]: nan is no place to start"):
        read("m")


def test_scales_and_bounds_follow_the_names_of_x0():
    x0 = {"b": ONES, "a": np.ones((1, 1))}
    np.savez("s.npz", b=[2, 3], a=0.5, unused=ONES)
    inputs = read(x0, scales="s.npz", upper={"a": np.array([[4]]), "b": np.inf})
    assert inputs.scales.tolist() == [0.5, 2, 3] and inputs.upper.tolist() == [4, np.inf, np.inf]
    for start, lower, message in [
        (x0, {"b": ONES}, "lower: it lacks a"),
        (x0, {"a": ONES, "b": ONES}, r"a has the shape \(2,\), and in x0 \(1, 1\)"),
        (x0, {"a": 0, "b": np.array([0, 2])}, r"x0, b\[1\]: 1.0 is outside"),
        ([1, 2, 3], "s.npz", "and x0 does not"),
    ]:
        with pytest.raises(InputError, match=message):
            read(start, lower=lower)


def one_tensor(shape, size):
    text = json.dumps({"w": {"dtype": "F32", "shape": shape, "data_offsets": [0, size]}}).encode()
    return len(text).to_bytes(8, "little") + text + bytes(size)


def npy_of(shape, descr="<f4"):
    text = f"{{'descr': '{descr}', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    return b"\x93NUMPY\1\0" + len(text).to_bytes(2, "little") + text + bytes(12)


def zipped(member):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("w.npy", member)
    return file.getvalue()


def test_a_type_that_numpy_lacks_may_be_left_out():
    np.savez("m.npz", w=ONES)
    with zipfile.ZipFile("m.npz", "a") as archive:
        archive.writestr("q.npy", npy_of("(12,)", "<f1"))
    assert read("m.npz", tensors=["w"]).dimension == 2
    with pytest.raises(InputError, match=r"q is .*Leave it out with problem\.tensors"):
        read("m.npz")


def test_a_folder_stands_for_its_model(tmp_path):
    def add(name, size):
        save_file({"w": np.ones(size)}, tmp_path / name)

    with pytest.raises(InputError, match="no whole"):
        read(".")
    (tmp_path / "pytorch_model.bin").touch()
    with pytest.raises(InputError, match="PyTorch"):
        read(".")
    add(shard := "model.fp16-00001-of-00001.safetensors", 3)
    index = tmp_path / "model.safetensors.index.fp16.json"
    index.write_text(json.dumps({"weight_map": {"w": shard}}))
    assert read(".").dimension == read(index).dimension == 3
    add("other.safetensors", 4)
    with pytest.raises(InputError, match=f"several models: {index.name}, other.safetensors"):
        read(".")
    add("model.safetensors", 5)
    assert read(".").dimension == 5


def test_a_file_that_is_no_model_gets_its_cause(tmp_path):
    np.savez("whole.npz", w=np.arange(1000.0))
    npz, safetensors = (tmp_path / "whole.npz").read_bytes(), save(WEIGHTS)
    pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 90868376\n"
    for name, content, message in [
        ("m.safetensors", safetensors[:-1], "cut short"),
        ("m.safetensors", safetensors[:20], "cut short"),
        ("m.safetensors", b"", "is empty"),
        ("m.safetensors", save({}), "no tensors"),
        ("m.safetensors", b"<html>Not found</html>", "no tensors in the .safetensors format"),
        ("m.safetensors", pointer, "git lfs pull"),
        ("m.npz", npz[:-30], "cut short"),
        ("m.npz", npz[:5000] + b"?" + npz[5001:], "damaged .Bad CRC"),
        ("m.safetensors", one_tensor([1] * 70, 4), "NumPy cannot hold"),
        ("m.safetensors", one_tensor([0, 2**62], 0), "NumPy cannot hold"),
        ("m.npz", zipped(npy_of("(3, True)")), "damaged or of a type"),
        ("v.npy", npy_of("(3,)").replace(b"'<f4'", b"(   )"), "damaged"),
        ("m.npz", zipped(npy_of("(9999,)")), "fewer numbers than its shape"),
        ("m.index.json", b'{"weight_map": {"w": "a\\u0000b"}}', "name of a shard"),
        ("m.index.json", b'{"weight_map": {"w": "\\ud800"}}', "name of a shard"),
        ("m.index.json", b"{}", "no weight_map"),
        ("m.index.json", b'{"weight_map": {"w": "gone"}}', "Cannot read .*gone"),
        ("m.index.json", b'{"weight_map": {"w": "m.index.json"}}', "holds no tensors"),
        ("m.index.json", b'{"weight_map": {"v": "whole.npz"}}', "whole.npz lacks v"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=f"problem.x0: .*{name}: .*{message}"):
            read(name)


@pytest.mark.parametrize("packing", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_an_archive_that_cannot_be_streamed_is_refused(packing):
    with zipfile.ZipFile("m.npz", "w", packing) as archive, archive.open("w.npy", "w") as member:
        np.save(member, np.ones(3))
    with pytest.raises(InputError, match="npz: it is packed"):
        read("m.npz")


def test_odd_keys_and_labels_need_not_be_variables():
    w, labels = np.ones(2), np.array(["a", None], object)
    assert read({"w": w, "cfg": {(1, 2): 0.1}, "\0": w + 1}, tensors="w").dimension == 2
    assert read({"w": w, "labels": labels, "more": ["a", None]}).dimension == 2
    for other, message in [({(1, 2): w + 1}, "no name"), (np.array([w, w[1:]], object), "class")]:
        with pytest.raises(InputError, match=message):
            read({"w": w, "other": other})


def test_a_pytorch_file_gets_two_lines_and_is_never_loaded(tmp_path):
    trap = pickle.dumps(Trap(), 2)
    with zipfile.ZipFile("it's.npz", "w") as archive:
        archive.writestr("model/data.pkl", trap)
    (tmp_path / "old").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, 2) + trap)
    (tmp_path / "other.ckpt").write_bytes(trap)
    for name in ("it's.npz", "old", "other.ckpt"):
        with pytest.raises(InputError, match="PyTorch") as refusal:
            read(name)
        _, load, convert = str(refusal.value).splitlines()
        assert repr(str(tmp_path / name)) in load and "weights_only=True" in load
        assert "save_file" in compile(f"{load}\n{convert}", "advice", "exec").co_names
    assert not (tmp_path / "unpickled").exists()
    (tmp_path / "vector.bin").write_text("1 2 3")
    assert read("vector.bin").dimension == 3


def test_a_missing_extra_is_named(monkeypatch):
    save_file(WEIGHTS, "m")
    monkeypatch.setitem(sys.modules, "safetensors", None)
    with pytest.raises(InputError, match=r"\[safetensors\]"):
        read("m")
