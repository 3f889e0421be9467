"""Files that are taken for a model, and what to do with each."""

from pathlib import Path

from lmcma_daemon.errors import InputError

TORCH_ENDINGS = (".pt", ".pth", ".ckpt", ".bin")
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"  # its magic number, pickled


class TorchFile(Exception):
    """A file of `torch.save`. Whoever knows its path turns this into `torch_advice`."""


def refuse_by_content(start: bytes) -> None:
    if start.startswith(b"version https://git-lfs"):
        raise InputError("it is a Git LFS pointer, and not the file itself. Run `git lfs pull`.")
    if start.startswith(b"\x80") and _OLD_TORCH in start:
        raise TorchFile


def advice_by_name(path: Path) -> str | None:
    """For a file that could not be read: what is wrong with it, if its name promises a model."""
    if (ending := path.suffix.lower()) in TORCH_ENDINGS:
        return torch_advice(path, "it is no vector, and its name is that of")
    if ending in (".safetensors", ".npz"):
        what = f"holds no tensors in the {ending} format" if path.stat().st_size else "is empty"
        return f"it {what}. Copy, download or save it again."
    return None


def torch_advice(path: Path, it_is: str = "it is") -> str:
    # Each tensor is copied, since safetensors refuses those that share their memory. The metadata
    # keeps those ties.
    out = path.with_name(path.name.removesuffix(path.suffix) + ".safetensors")
    if out.exists():
        out = out.with_suffix(".converted.safetensors")
    return (
        f"{it_is} a PyTorch file. That is a pickle, which is never loaded. Convert it with these "
        "two lines of Python, and name the new file:\n"
        f"import torch, safetensors.torch; d = torch.load({str(path)!r}, 'cpu', weights_only=True)"
        "; d = d.get('state_dict', d.get('model_state_dict', d.get('model', d))); first = {}\n"
        "safetensors.torch.save_file({k: t.contiguous().clone() for k, t in d.items()}, "
        f"{str(out)!r}, "
        "{'format': 'pt'} | {k: n for k, t in d.items() "
        "if (n := first.setdefault((t.data_ptr(), t.shape, t.stride()), k)) != k})"
    )
