"""One JSON file per finished run, so that a campaign goes on where it was stopped."""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "benchmarks" / "results"
ALGORITHM_VERSION = 1  # that of the paper's method: no later one moves its points

Result = dict[str, Any]


def cached(folder: str, key: tuple[object, ...], run: Callable[[], Result]) -> Result:
    """What `run` returns, with its CPU time as "seconds"."""
    name = re.sub(r"[^\w.]+", "-", " ".join(map(str, key))).strip("-")
    path = RESULTS / f"{folder}-v{ALGORITHM_VERSION}" / f"{name}.json"
    if not path.exists():
        began = time.process_time()
        result = run()
        result["seconds"] = time.process_time() - began
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(result))
        draft.replace(path)
        summary = "{best:.3g} after {evaluations:,}, {seconds:.1f} s".format(**result)
        print(f"{name}: {summary}", file=sys.stderr)
    saved: Result = json.loads(path.read_text())
    return saved
