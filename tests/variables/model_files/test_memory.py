"""What cannot fit in the memory limit is refused before it is read."""

import re
import tracemalloc

import numpy as np
import pytest
from safetensors.numpy import save_file

from lmcma_daemon import LMCMA, InputError, ResourceError, StateError, minimize
from lmcma_daemon.inspection.export import export
from tests.inspection.test_merge import in_a_folder  # noqa: F401
from tests.variables.model_files.test_files import one_tensor

MiB, N = 2**20, 10**7


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def large(tmp_path):
    """Sparse files of N numbers."""
    header = one_tensor([N], 0).replace(b"[0, 0]", b"[0, %d]" % (4 * N))[8:]
    with open("m.safetensors", "wb") as file:
        file.write(len(header).to_bytes(8, "little") + header)
        file.truncate(file.tell() + 4 * N)
    np.lib.format.open_memmap("v.npy", "w+", "f4", (N,))


@pytest.mark.usefixtures("large")
def test_a_large_file_is_refused_unread():
    def refused(error, x0, **settings):
        def call():
            with pytest.raises(error):
                minimize(np.sum, x0, memory="16MiB", **settings)

        assert peak_of(call) < 4 * MiB

    minimize(np.sum, [1, 2], max_generations=1, directory="old")
    for name in ("m.safetensors", "v.npy"):
        refused(ResourceError, name)
        refused(ResourceError, name, directory="new", constraints={"type": "eq", "fun": np.sum})
        refused(StateError, name, directory="old")
        refused(InputError, name, dimension=2)
    for key in ("scales", "lower", "upper"):
        refused(ResourceError, 0, **{key: "v.npy"})
        refused(InputError, [1, 2], **{key: "v.npy"})


def test_a_text_file_is_read_no_further_than_fits(tmp_path):
    (tmp_path / "v.txt").write_text("1.5\n" * 70_000 + "a fault that is never reached")
    with pytest.raises(ResourceError, match="over 65,536 numbers"):
        LMCMA("v.txt", 1, memory="8MiB")
    with pytest.raises(InputError, match="over 65536 numbers"):
        LMCMA([1, 2], 1, scales="v.txt")


def test_the_limit_that_is_named_will_do():
    np.save("x0.npy", x0 := np.linspace(0, 1, 300_000))
    np.save("upper.npy", 2 * x0)
    with pytest.raises(ResourceError) as refusal:
        LMCMA("x0.npy", 1, lower=0, upper="upper.npy", memory="8MiB")
    least = re.search(r"would do is (\w+)", str(refusal.value))[1]
    assert LMCMA("x0.npy", 1, lower=0, upper="upper.npy", memory=least).m == 2


def test_a_list_of_tensors_that_is_too_long_is_not_parsed():
    save_file({f"{k}": np.ones(1) for k in range(20_000)}, "m")
    with pytest.raises(ResourceError, match="list of the model's tensors"):
        LMCMA("m", 1, tensors="1", memory="32MiB")


def test_a_merge_streams_the_frozen_tensors(tmp_path):
    save_file({"w": np.ones(2), "frozen": np.ones(N, "u1")}, model := tmp_path / "m.safetensors")
    LMCMA(model, 1, tensors="w", directory="run").close()
    export("run", "mean", model, model)  # for the imports
    assert peak_of(lambda: export("run", "mean", model, model)) < 4 * MiB
    assert model.stat().st_size > N
