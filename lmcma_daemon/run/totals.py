"""The sums and the means of the metrics, whatever order the results came in."""

import statistics

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.objective.results import MOST_METRICS, Metrics
from lmcma_daemon.storage.payload import NUMBER, length_of

Key = tuple[str, int]  # a metric's name, and its length or NUMBER


def keys_of(metrics: Metrics) -> list[Key]:
    return [(name, length_of(metric)) for name, metric in metrics.items()]


def numbers_in(keys: list[Key]) -> int:
    return sum(abs(length) for _, length in keys)


def _mean(numbers: list[float]) -> float:
    try:
        return statistics.fmean(numbers)
    except (OverflowError, ValueError):  # the sum is too large, or has both infinities
        return statistics.mean(numbers)


class Totals:
    """The sums, and the metrics of the generation in progress, which wait to be added in order.

    Those lie in one buffer: for each of `keys` a block with a row for each evaluation, NaN where
    it gave none. `sums` is replaced and never changed, so it may be kept without a copy.
    """

    def __init__(self, most_numbers: int) -> None:
        self.most_numbers = most_numbers  # of all metrics together
        self.sums: Metrics = {}
        self.keys: dict[Key, int] = {}  # with the numbers of a row that come before each
        self.first_left_out: Key | None = None  # of this generation's new keys, for lack of room
        self.buffer: Floats = np.empty(0)

    def take(self, index: int, metrics: Metrics, size: int) -> None:
        """Keep the metrics of one evaluation in a generation of this size."""
        for key, metric in zip(keys_of(metrics), metrics.values(), strict=True):
            if key in self.keys or self._admit(key, size):
                self._block(key, size)[index] = metric

    def waiting(self, size: int) -> Floats:
        """A view of the buffer, as far as it is in use."""
        if self.keys and not self.buffer.size:  # its pages cost memory only once they are used
            self.buffer = np.empty(size * self.most_numbers)
        return self.buffer[: size * numbers_in(list(self.keys))]

    def _block(self, key: Key, size: int) -> Floats:
        start, width = size * self.keys[key], abs(key[1])
        return self.buffer[start : start + size * width].reshape(size, width)

    def _admit(self, key: Key, size: int) -> bool:
        """Give a metric a block, if it has the length of its sum, or is new and finds room.

        New ones get the room in the order of their names, so that arrival decides nothing.
        """
        if key[0] in self.sums:
            if key[1] != length_of(self.sums[key[0]]):
                return False
        elif self.first_left_out and key >= self.first_left_out:
            return False
        else:
            old = keys_of(self.sums)
            new = sorted(k for k in (*self.keys, key) if k[0] not in self.sums)
            while len(old + new) > MOST_METRICS or numbers_in(old + new) > self.most_numbers:
                self.first_left_out = new.pop()
                self._remove(self.first_left_out, size)
            if key not in new:
                return False
        self.keys[key] = numbers_in(list(self.keys))
        self.waiting(size)[size * self.keys[key] :] = np.nan
        return True

    def _remove(self, key: Key, size: int) -> None:
        if key in self.keys:
            used, start, width = self.waiting(size), self.keys.pop(key), abs(key[1])
            used[size * start : len(used) - size * width] = used[size * (start + width) :]
            self.keys = {k: at - width * (at > start) for k, at in self.keys.items()}

    def means(self, size: int, x0_index: int) -> dict[str, float]:
        """Of each metric that is a number, over the evaluations that gave one other than NaN.

        An evaluation of x0, for a comparison, says nothing of where the search is.
        """
        means = {}
        for name, length in self.keys:
            if length == NUMBER:
                numbers = self._block((name, length), size)
                numbers = np.delete(numbers, x0_index) if x0_index else numbers
                if given := numbers[~np.isnan(numbers)].tolist():
                    means[name] = _mean(given)
        return means

    @np.errstate(over="ignore")
    def add_generation(self, size: int) -> None:
        """Add each finite metric in the order of the evaluations. The first sets a new length."""
        sums, found = dict(self.sums), []
        for key in self.keys:
            finite = np.isfinite(self._block(key, size)).all(axis=1)
            if finite.any():
                found.append((int(finite.argmax()), key, finite))
        for _, (name, length), finite in sorted(found, key=lambda one: one[:2]):
            if name in sums and length_of(sums[name]) != length:
                continue
            block = self._block((name, length), size)
            block[~finite] = 0.0
            block[0] += sums.get(name, 0.0)
            total = np.add.accumulate(block, out=block)[-1]  # unlike `sum`, strictly in order
            sums[name] = float(total[0]) if length == NUMBER else total.copy()
        self.sums = dict(sorted(sums.items()))
        self.forget_generation()

    def forget_generation(self) -> None:
        self.keys, self.first_left_out, self.buffer = {}, None, np.empty(0)
