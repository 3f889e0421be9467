"""Finds the tensors of a caller that share their memory, as tied weights do."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import FLOAT_TYPES, Overlap, Tensor, reach

from .model import Memory, Model


class _Span(NamedTuple):
    device: str
    first: int  # byte
    end: int
    tensor: Tensor
    memory: Memory


def find_ties(model: Model) -> tuple[dict[str, str], list[list[str]]]:
    """The aliases of whole tensors, and the groups of those that overlap in any other way."""
    aliases, spans = dict(model.aliases), list[_Span]()
    first_name: dict[object, str] = {}
    for name, (tensor, _, _, memory) in model.entries.items():
        if memory and tensor.size and tensor.dtype in FLOAT_TYPES and not _repeats(tensor, memory):
            first = first_name.setdefault((tensor[1:], memory), name)
            if first != name:
                aliases[name] = first
                continue
            low, high = (memory.address + end for end in reach(tensor.shape, memory.strides))
            spans.append(_Span(memory.device, low, high + memory.itemsize, tensor, memory))
    group_of: dict[str, list[str]] = {}
    for a, b in _sharing(sorted(spans)):
        joined = sorted({*group_of.get(a, [a]), *group_of.get(b, [b])})
        group_of |= dict.fromkeys(joined, joined)
    return aliases, sorted(group for name, group in group_of.items() if name == group[0])


def overlap_of(model: Model, names: list[str]) -> Overlap:
    """How the tensors of a group lie in the memory that they share."""
    placed = [(e.tensor, e.memory) for e in map(model.entries.__getitem__, names) if e.memory]
    start = min(memory.address + reach(t.shape, memory.strides)[0] for t, memory in placed)
    overlap, size = {}, placed[0][1].itemsize
    for tensor, memory in placed:
        steps = memory.address - start, *memory.strides
        if tensor.dtype != placed[0][0].dtype or any(step % size for step in steps):
            raise InputError(
                f"{' and '.join(names[:4])} share memory, but not whole numbers of one type. "
                "Give copies of them."
            )
        overlap[tensor.name] = steps[0] // size, tuple(step // size for step in steps[1:])
    return overlap


def _repeats(tensor: Tensor, memory: Memory) -> bool:
    """Whether its own numbers may share memory. A broadcast only spells a start, and ties none."""
    covered = memory.itemsize
    for stride, length in sorted(zip(map(abs, memory.strides), tensor.shape, strict=True)):
        if length > 1 and stride < covered:
            return True
        covered += stride * (length - 1)
    return False


def _sharing(spans: list[_Span]) -> Iterator[tuple[str, str]]:
    """The pairs with a byte in common. The columns of a matrix have none, but their spans cross."""
    crossing: list[tuple[_Span, NDArray[Any]]] = []
    for span in spans:
        crossing = [c for c in crossing if c[0].device == span.device and c[0].end > span.first]
        # NumPy only computes with the addresses, which may be those of a GPU.
        interface = {"version": 3, "shape": span.tensor.shape, "strides": span.memory.strides}
        interface |= {"data": (span.memory.address, True), "typestr": f"|V{span.memory.itemsize}"}
        outline = np.asarray(SimpleNamespace(__array_interface__=interface))
        for other, its_outline in crossing:
            if np.shares_memory(outline, its_outline):
                yield other.tensor.name, span.tensor.name
        crossing.append((span, outline))
