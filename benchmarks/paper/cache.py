"""One JSON file per finished run, so that a campaign goes on where it was stopped."""

import hashlib
import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lmcma_daemon import search as core

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "benchmarks" / "results"
ALGORITHM_VERSION = 1  # that of the paper's method: no later one moves its points
AUTO = "auto"

Result = dict[str, Any]


def _core_digest() -> str:
    files = sorted(Path(core.__file__).parent.rglob("*"))
    source = b"".join(file.read_bytes() for file in files if file.suffix in (".py", ".so"))
    return hashlib.sha256(source).hexdigest()[:10]


_CORE_DIGEST = _core_digest()  # taken with the import, so a later edit does not get these results


def code_key(method: str) -> tuple[str, ...]:
    """What stands for a method in a key. The results of `auto` hold only for the code they had."""
    return (method, _CORE_DIGEST) if method == AUTO else (method,)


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
