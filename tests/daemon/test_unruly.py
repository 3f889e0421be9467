"""A daemon against an objective that misbehaves in every way at once."""

from tests.project import wait_for

WAYS = ("raise", "nan", "none", "array", "segfault", "exit", "hang", "print")
UNRULY = f"""
import ctypes, subprocess, sys, time, zlib

def loss(x):
    ways, lot = {WAYS}, zlib.crc32(x.tobytes()) % 150
    if lot < len(ways):
        with open("ways", "a") as file:
            print(ways[lot], file=file)
        match ways[lot]:
            case "raise": raise RuntimeError("the mesh is tangled")
            case "nan": return float("nan")
            case "none": return None
            case "array": return x
            case "segfault": ctypes.string_at(0)
            case "exit": sys.exit(0)
            case "hang": subprocess.Popen(["sleep", "600"], start_new_session=True); time.sleep(600)
            case "print": print("chatter " * 400_000)
    return sum(v * v for v in x.tolist())
"""


def test_it_converges_on_the_sphere_and_leaves_no_process(project):
    (project.folder / "unruly.py").write_text(UNRULY)
    project.configure(
        problem={"dimension": 4},
        objective={"python": "unruly.py:loss", "workers": 3, "timeout": "3s"},
        stop={"target": 1e-8, "max_evaluations": 5000},
    )
    daemon = project.start("run", "job.toml")
    assert len("".join(daemon.communicate(timeout=240))) < 100_000 and daemon.returncode == 0
    saved, ways = project.json("inspect", "runs/job"), (project.folder / "ways").read_text().split()
    assert saved["best_value"] <= 1e-8 and set(ways) == set(WAYS)
    assert saved["failures"] >= len(ways) - ways.count("print")
    wait_for(lambda: not project.processes())
