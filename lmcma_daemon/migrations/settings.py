"""What an old run meant by the settings that it left out of its stored tables."""

import math

from lmcma_daemon.aliases import Json

WHEN_ABSENT: dict[str, Json] = {
    "problem": {
        **dict.fromkeys(("dimension", "x0", "tensors", "sigma0")),
        **{"scales": 1.0, "lower": -math.inf, "upper": math.inf, "maximize": False},
        **{"constraints": 0, "equalities": 0, "constraint_tolerance": 0.0},
    },
    "objective": {
        **dict.fromkeys(("benchmark", "python", "command", "batch", "folder", "workers")),
        **dict.fromkeys(("scheduler", "worker_memory", "timeout", "max_consecutive_failures")),
        **{"args": {}, "provide": [], "named": False, "persistent": False, "rotated": False},
        **{"input_format": "npy", "retries": 0, "on_failure": "worst"},
        "recheck": True,  # it changes no point
    },
    "validation": {"enabled": False, "python": None, "command": None, "args": {}, "every": 20},
    "search": {
        **dict.fromkeys(("seed", "m", "population", "c_sigma", "d_sigma", "z_star", "c_c", "c_1")),
        **dict.fromkeys(("m_sigma", "n_steps", "period")),
        **{"method": "lmcma", "precision": "double"},
        **{"max_restarts": 0, "noisy": False, "learn_scales": False},
    },
    "stop": dict.fromkeys(("target", "max_evaluations", "max_generations", "max_time")),
    "resources": {
        **{"memory": None, "threads": 1, "checkpoint_every": 60.0, "snapshot_every": 21_600.0},
        "keep_snapshots": 4,
        "journal_limit": None,  # also for runs that were trimmed to 1 GiB, which nobody asked for
    },
}
_LIVE = (  # of [objective]
    "batch folder workers scheduler worker_memory timeout retries on_failure "
    "max_consecutive_failures recheck"
)


def completed(table: Json) -> Json:
    return {section: keys | table.get(section, {}) for section, keys in WHEN_ABSENT.items()}


def completed_live(table: Json) -> Json:
    """For the settings that may change during a run."""
    whole, objective = completed(table), WHEN_ABSENT["objective"]
    return {
        "objective": {key: objective[key] for key in _LIVE.split()} | table.get("objective", {}),
        "validation": {"every": whole["validation"]["every"]} | table.get("validation", {}),
        "stop": whole["stop"],
        "resources": whole["resources"],
    }
