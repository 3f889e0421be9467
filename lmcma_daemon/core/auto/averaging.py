"""For noisy objectives: probe far, step short, and average the means."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core import step_size
from lmcma_daemon.core.kernels import kernels
from lmcma_daemon.core.portable import exp, log

from .rule import K, Rule, clip, median, rms

RATIO, ENOUGH, LONGEST = K("ratio", 1.4), K("enough", 5), K("longest", 0.5)
MEMORY = K("memory", 10)


class Averaging(Rule):
    @property
    def draws(self) -> int:
        return (self.population - 1) // 2

    def begin(self) -> None:
        a, s = self.auto, self.s
        s.anchor[:], s.sigma_path[:], s.recent[:] = s.mean, 0.0, math.inf
        a.slope = a.scatter = a.excess = a.floor = a.total = 0.0
        a.by_path = a.by_trend = 1.0
        a.before = a.base = s.lowest_median = math.inf
        a.count = s.lowest_at = 0

    def form(self, index: int, out: Floats) -> None:
        if index == 1:
            out[:] = self.s.mean
        else:
            self.sampler.form(index - 2, self.s.sigma, out)

    def tell(self, costs: Floats) -> bool:
        a, s, t = self.auto, self.s, self.auto.turn + 1
        answer, here = costs[:2].tolist()
        pairs = costs[2 : len(costs) // 2 * 2].reshape(-1, 2) / 2
        odd, even = pairs[:, 0] - pairs[:, 1], pairs[:, 0] + pairs[:, 1]
        whole = np.isfinite(even)
        previous = float(s.recent[-1])
        self._estimate(answer)
        if whole.sum() < max(2, len(whole) // 4):
            if here == math.inf:
                s.mean[:] = s.anchor
            s.sigma *= 0.7
            return False
        signal = median(np.abs(odd[whole]))
        scatter = median(np.abs(np.diff(even[whole]))) / math.sqrt(2)
        unit = signal + scatter
        if unit and here < math.inf and answer < math.inf and previous < math.inf:
            rate = max(0.1, 1 / t)
            noise = abs(answer - previous) * 0.42
            a.floor += (
                rate / 2 * (min(noise / unit, 3.0) - a.floor) if t > 2 else min(noise / unit, 3.0)
            )
            a.scatter += rate * (scatter / unit - a.scatter)
            a.slope += rate * (signal / unit - a.slope)
            a.excess += rate * (
                clip(
                    (median(even[whole]) - here) / unit,
                    a.excess - 10 - abs(a.excess),
                    a.excess + 10 + abs(a.excess),
                )
                - a.excess
            )
        self._watch(here, unit)
        odd = np.nan_to_num(odd, nan=0.0, posinf=1e300, neginf=-1e300)
        weights = np.zeros(self.draws)
        weights[: len(odd)] = -(np.clip(odd / signal, -4, 4) if signal else np.sign(odd))
        norm = math.sqrt(kernels.dot(weights, weights))
        newton = norm * a.slope / max(2 * a.excess, 1e-9) * a.by_path
        words = self.sampler.draw()[0]
        size = self.sampler.move(weights, s.sigma * a.by_trend * min(newton, LONGEST))
        c = 0.7 / (1 + math.sqrt(self.n / len(odd)))
        change = step_size.cumulation(s, words, weights, size, c, self.sampler.threads)
        a.by_path = min(1.0, a.by_path * exp(change * (1 + c)))
        rise = 1.0
        if signal and a.slope:
            rise = log((a.floor + 1e-3) * min(RATIO / (a.scatter + 1e-3), ENOUGH / a.slope))
        rise -= 4 * (1 - whole.mean()) * (whole.mean() < 0.6)
        s.sigma *= exp(0.05 * clip(rise, -1, 1) * (1 + 4 * exp(-min(t / 30, 30))))
        share = min(1.0, MEMORY / t)
        kernels.blend(1 - share, s.anchor, share, s.mean)
        if a.mean_cost + a.mean_error < s.lowest_median:
            s.lowest_median, s.lowest_at = a.mean_cost + a.mean_error, t
        return t - s.lowest_at > s.lowest_at + 1000 + 10 * self.n

    def _estimate(self, cost: float) -> None:
        a, recent = self.auto, self.s.recent
        recent[:-1], recent[-1] = recent[1:], cost
        last = recent[-max(16, a.turn // 4) :]
        last = last[np.isfinite(last)]
        a.mean_cost = math.fsum(last / len(last)) if len(last) else math.inf
        a.mean_error = math.inf
        if len(last) >= 16:
            a.mean_error = rms(last - a.mean_cost) / math.sqrt(len(last) - 1)

    def _watch(self, here: float, unit: float) -> None:
        """Cut the steps down while the value at the mean does not fall."""
        a = self.auto
        if here == math.inf:
            return
        a.count += 1
        a.total += (here - a.total) / a.count
        if a.count < max(15, a.turn // 15):
            return
        error = 2.1 * a.floor * unit * math.sqrt(2 / a.count)
        fall = a.before - a.total
        if fall < K("fall", 0) * error:
            a.by_trend *= 0.6
        elif fall > 2 * error:
            a.by_trend = min(1.0, a.by_trend * 1.2)
        a.before, a.total, a.count = a.total, 0.0, 0
