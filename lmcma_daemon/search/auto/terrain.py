"""What a survey has measured about the mean, and which kind of objective that makes."""

import math
from typing import NamedTuple

from lmcma_daemon.search.parameters import Parameters

NEAR, PER_CONSTRAINT = 700, 0.1  # variables, and a share more, since constraints slow sampling down
NOISY = 0.05  # noise over this share of the signal swaps the ranks that the exact rules go by
TRACE = 2e-5  # or over this one, if it may grow: a policy at rest has next to none
SHARED = 0.05  # noise within a generation under this share of that across them is a GPU's jitter
SMOOTH, ROUGH = 0.15, 0.3  # of the roughness; between them the kind stays, so as not to waver


class Terrain(NamedTuple):
    base: float = math.inf  # the mean's cost
    signal: float = 0.0  # the size of a mirrored pair's half difference
    bend: float = 0.0  # and of its average, less the base
    roughness: float = 0.0  # 0 if the signal grows in step with the radius, 1 if it is unrelated
    noise: float = 0.0  # the mean distance between repeated costs
    compared: int = 0  # how many those are
    own_noise: float = math.inf  # the furthest that the mean's two costs in a generation were apart
    chance: float = 1.0  # that those were so much nearer than the costs of different generations
    straight_to: float = 0.0  # the largest σ at which the slopes have grown in step with it
    guess: float = 0.0  # the σ that the last opening began with
    first_step: float = 0.0  # σ after the first opening, or 0 until that has ended
    first_signal: float = 0.0  # and the signal

    @property
    def is_rough(self) -> bool:
        return self.roughness > ROUGH

    @property
    def shares_noise(self) -> bool:
        """Whether costs repeat within a generation but not across, as with one seed for each."""
        return self.own_noise < SHARED * self.noise and self.chance < 1

    @property
    def noise_between_points(self) -> float:
        return self.own_noise if self.shares_noise else self.noise

    @property
    def is_clean(self) -> bool:
        """Whether any noise is too faint to matter to a gradient's first steps."""
        return self.noise <= TRACE * self.signal

    @property
    def is_noisy(self) -> bool:
        may_grow = self.shares_noise and self.is_rough
        return self.noise > (TRACE if may_grow else NOISY) * self.signal


def gradient_is_near(p: Parameters) -> bool:
    """Whether a gradient takes so few evaluations that a descent can come first."""
    return p.dimension <= NEAR * (1 + PER_CONSTRAINT * p.constraints)
