"""Reads the settings that a run has stored, so that they mean what they meant when it did."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lmcma_daemon.errors import unknown_to_this_release

from .settings import SETTINGS, VECTORS, Config, Uniform

# What a key means when a stored table leaves it out. Never change an entry, whatever becomes of the
# setting's default. A new setting gets the value that does what runs did before it existed.
# A key that two sections share has one entry.
WHEN_ABSENT: dict[str, Any] = {
    **dict.fromkeys(("dimension", "x0", "sigma0")),
    **{"scales": 1.0, "lower": -math.inf, "upper": math.inf, "maximize": False},
    **{"constraints": 0, "constraint_tolerance": 0.0, "provide": (), "persistent": False},
    **{"enabled": False, "every": 20},
    **{"tensors": None, "named": False},
    **dict.fromkeys(("benchmark", "python", "command", "batch", "folder", "workers", "scheduler")),
    **dict.fromkeys(("worker_memory", "timeout", "max_consecutive_failures")),
    **{"args": {}, "rotated": False, "input_format": "npy", "retries": 0, "on_failure": "worst"},
    **dict.fromkeys(("seed", "m", "population", "c_sigma", "d_sigma", "z_star", "c_c", "c_1")),
    **dict.fromkeys(("m_sigma", "n_steps", "period")),
    **{"method": "lmcma", "max_restarts": 0, "noisy": False, "learn_scales": False},
    "precision": "double",
    "recheck": True,  # it changes no point
    **dict.fromkeys(("target", "max_evaluations", "max_generations", "max_time")),
    **{"memory": None, "threads": 1, "checkpoint_every": 60.0, "snapshot_every": 21_600.0},
    "keep_snapshots": 4,
    "journal_limit": None,  # also for runs that were trimmed to 1 GiB, which nobody had asked for
}


def from_stored(table: Mapping[str, Mapping[str, Any]]) -> Config:
    """The inverse of `to_table`, in any later release.

    The values were checked when they were given, so they skip the parsers, which may have changed.
    """
    for section, keys in table.items():
        if unknown := keys.keys() - SETTINGS.get(section, {}).keys():
            raise unknown_to_this_release(f"the setting {section}.{min(unknown)}")
    sections = {}
    for section, defaults in vars(Config()).items():
        values = {key: WHEN_ABSENT[key] for key in SETTINGS[section] if key in WHEN_ABSENT}
        values |= table.get(section, {})
        sections[section] = replace(defaults, **{k: _typed(k, v) for k, v in values.items()})
    return Config(**sections)


def _typed(key: str, value: Any) -> Any:
    """A value of JSON or TOML, in the type that its setting has."""
    match value:
        case {"uniform": ends} if key in VECTORS:
            return Uniform(*ends)
        case list():
            return np.array(value, np.float64) if key in VECTORS else tuple(value)
        case str() if key in (*VECTORS, "folder"):
            return Path(value)
    return copy.deepcopy(value)
