"""A linear policy for gymnasium's Hopper. It sees observations scaled to mean 0 and variance 1."""

import gymnasium
import numpy as np

env = gymnasium.make("Hopper-v5")
SHAPE = env.action_space.shape + env.observation_space.shape  # 3 x 11: problem.dimension is 33
HELD_OUT = 2**31  # the seeds of the search are all below this


def make_policy(x, totals):
    """The weights mean nothing without the totals that they were trained with."""
    mean, deviation = 0.0, 1.0
    if totals:  # empty in the first generation
        mean = np.divide(totals["sum"], totals["steps"])
        variance = np.divide(totals["squares"], totals["steps"]) - mean**2
        deviation = np.sqrt(np.where(variance > 1e-14, variance, np.inf))  # ignore a constant
    weights = x.reshape(SHAPE) / deviation
    return lambda observation: np.clip(weights @ (observation - mean), -1, 1)


def play(policy, seed):
    """One episode: its return, and its observations."""
    observation, _ = env.reset(seed=seed)
    total, seen, over = 0.0, [], False
    while not over:
        seen.append(observation)
        observation, reward, fell, timed_out, _ = env.step(policy(observation))
        total, over = total + reward, fell or timed_out
    return total, np.array(seen)


def train(x, seed, totals):
    """The daemon adds up every key but "value", and hands the sums back as `totals`."""
    total, seen = play(make_policy(x, totals), seed)
    return {
        "value": total - len(seen),  # Hopper pays 1 for each step, which rewards standing still
        "steps": len(seen),
        "sum": seen.sum(axis=0),
        "squares": (seen**2).sum(axis=0),
    }


def validate(x, seed, totals, episodes):
    """The mean return on the same held-out episodes each time, so it has no use for `seed`."""
    policy = make_policy(x, totals)
    return np.mean([play(policy, HELD_OUT + k)[0] for k in range(episodes)])
