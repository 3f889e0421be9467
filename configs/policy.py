"""A linear policy for gymnasium's Hopper. It sees observations scaled to mean 0 and variance 1."""

from functools import cache

import gymnasium
import numpy as np

TASK = "Hopper-v5"  # 3 actions x 11 observations: problem.dimension is 33
HELD_OUT = 2**31  # the seeds of the search are all below this
environment = cache(gymnasium.make)


def make_policy(x, totals):
    """The weights mean nothing without the totals that they were trained with."""
    mean, deviation = 0.0, 1.0
    if totals:  # empty in the first generation
        mean = np.divide(totals["sum"], totals["steps"])
        variance = np.divide(totals["squares"], totals["steps"]) - mean**2
        deviation = np.sqrt(np.where(variance > 1e-14, variance, np.inf))  # ignore a constant

    def act(observation):
        weights = x.reshape(-1, len(observation))
        return (weights @ ((observation - mean) / deviation)).clip(-1, 1)

    return act


def play(policy, seed, task=TASK):
    """One episode: its return, its observations, and the part of the return for staying upright."""
    env = environment(task)
    observation, _ = env.reset(seed=seed)
    total, seen, upright, over = 0.0, [], 0.0, False
    while not over:
        seen.append(observation)
        observation, reward, fell, timed_out, info = env.step(policy(observation))
        total, over = total + reward, fell or timed_out
        upright += info.get("reward_survive", 0.0)
    return total, np.array(seen), upright


def train(x, seed, totals, task=TASK):
    """The daemon adds up every key but "value", and hands the sums back as `totals`."""
    total, seen, upright = play(make_policy(x, totals), seed, task)
    return {
        "value": total - upright,  # or else it pays to stand still
        "steps": len(seen),
        "sum": seen.sum(axis=0),
        "squares": (seen**2).sum(axis=0),
    }


def validate(x, seed, totals, episodes, task=TASK):
    """The mean return on the same held-out episodes each time, so it has no use for `seed`."""
    policy = make_policy(x, totals)
    return np.mean([play(policy, HELD_OUT + k, task)[0] for k in range(episodes)])
