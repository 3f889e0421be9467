"""What the repeated evaluations of a point show: noise, failures by chance, and lucky draws."""

import math
from dataclasses import dataclass

LOSS_MEMORY = 50  # repeats over which the share that fails is averaged
BY_CHANCE = 0.03  # a share of failed repeats that one stray failure soon falls under
NOISE_MEMORY = 8  # repeats over which the noise is averaged: it changes as the mean moves
TIE_MEMORY = 10  # generations for which a tie counts
CONFIRMATIONS = 8  # equal repeats of a best point among tied values, where a few agree by chance


@dataclass(slots=True)
class Repeats:
    """It lasts for the whole run. A rule reports its repeats to `note`, and only reads the rest."""

    lost: float = 0.0  # the share of repeats of a feasible point that failed
    trials: int = 0  # how many repeats that stands for
    agreed: bool = False  # a cost has come out the same in a later generation
    ties: int = 0  # generations for which it still counts that a probe had the mean's cost
    confirmations: int = 0  # repeats of the best point that gave its cost again

    def note(self, cost: float) -> None:
        """Take another cost of a point that has had a finite one."""
        self.trials = min(self.trials + 1, LOSS_MEMORY)
        self.lost += ((cost == math.inf) - self.lost) / (self.trials + 2)

    def note_tie(self, tied: bool) -> None:
        self.ties = TIE_MEMORY if tied else max(self.ties - 1, 0)

    @property
    def fails_by_chance(self) -> bool:
        """Whether feasible points fail too, so that a failure says nothing about its point."""
        return self.lost > BY_CHANCE

    @property
    def best_is_in_doubt(self) -> bool:
        """Where values tie, repeats may agree by chance, and the best be a rare draw."""
        return self.ties > 0 and self.confirmations < CONFIRMATIONS


@dataclass(slots=True)
class Baseline:
    """Part of the state of a rule that evaluates the mean again and again while it stays."""

    base: float = math.inf  # the mean's cost
    noise: float = 0.0  # the mean distance between its repeated costs
    compared: int = 0  # how many those are

    def take(self, cost: float, repeats: Repeats, is_later: bool = True) -> None:
        """Take a cost of the mean. `is_later`: the last one was of an earlier generation."""
        if self.base < math.inf:
            repeats.note(cost)
            repeats.agreed |= is_later and cost == self.base
        if abs(cost - self.base) < math.inf:
            self.compared = min(self.compared + 1, NOISE_MEMORY)
            self.noise += (abs(cost - self.base) - self.noise) / self.compared
        if cost < math.inf:
            self.base = cost
