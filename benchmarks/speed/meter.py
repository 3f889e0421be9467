"""The objective that every contender gets. It times what happens between its calls."""

import json
import os
import re
from pathlib import Path
from time import perf_counter

from lmcma_daemon.objective.benchmarks import benchmark


def proc(file: str, key: str) -> int:
    return int(re.search(rf"^{key}:\s*(\d+)", Path("/proc/self", file).read_text(), re.M)[1])


class Meter:
    """Skips `warm` calls, times whole strides for `least` calls and `seconds`, and then exits."""

    def __init__(self, n: int, warm: int, stride: int, least: int, seconds: float, out: str):
        self.function, self.out = benchmark("ellipsoid", n), out
        self.warm, self.stride, self.least, self.seconds = warm, stride, least, seconds
        self.calls, self.mark, self.inside, self.began, self.written = 0, warm, 0.0, 0.0, 0

    def __call__(self, x) -> float:
        start = perf_counter()
        if self.calls == self.mark:
            self.take_stock(start)
        self.calls += 1
        value = self.function(x)
        self.inside += perf_counter() - start
        return value

    def take_stock(self, now: float) -> None:
        self.mark += self.stride
        calls, wall = self.calls - self.warm, now - self.began
        if not calls:
            self.began, self.inside, self.written = now, 0.0, proc("io", "write_bytes")
        elif calls >= self.least and wall >= self.seconds:
            result = {
                "seconds": (wall - self.inside) / calls,
                "peak_bytes": 1024 * proc("status", "VmHWM"),
                "bytes_per_hour": (proc("io", "write_bytes") - self.written) * 3600 / wall,
            }
            Path(self.out).write_text(json.dumps(result))
            os._exit(0)


measure = Meter(**json.loads(os.environ["METER"])).__call__
