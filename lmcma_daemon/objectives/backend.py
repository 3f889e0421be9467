"""What passes between a search and whatever evaluates its points."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from lmcma_daemon.aliases import Floats


class Work(Protocol):
    """The generation in progress. Points and values are in the user's coordinates and sign."""

    @property
    def pending(self) -> list[int]:
        """The indices that have no value yet, in rising order."""

    @property
    def population(self) -> int: ...

    @property
    def first_number(self) -> int:
        """The number, within the whole run, of the evaluation with index 0."""

    @property
    def generation_seed(self) -> int:
        """One number below 2**31 per generation, the same after a restart of the process."""

    def stream(self, indices: Sequence[int]) -> Iterator[Floats]:
        """Fresh points, in order. Drop each before taking the next, to stay in the plan."""

    def fill(self, index: int, out: Floats) -> None:
        """Form one point in a contiguous buffer of the caller's."""

    def record(self, index: int, value: float | None) -> None:
        """Take a checked value, or None for a failure. It is journalled on return."""
