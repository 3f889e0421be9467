"""Other Pythons, other systems, tight ulimits and file systems that fail."""

import errno
import mmap
import os
import subprocess
import sys
from pathlib import Path

import pytest

from lmcma_daemon import LMCMA, ResourceError, minimize
from lmcma_daemon.host import file_system, without_credentials
from lmcma_daemon.storage import lock
from tests.durable.commands import isolated, lmcma, succeed, write_config
from tests.durable.mounts import on_small_disk

JOB = "runs/job"
NOT_LINUX = """
    import builtins, io, mmap, os, signal
    for module, names in {
        signal: "SIGRTMIN SIGRTMAX sigtimedwait sigwaitinfo",
        os: "memfd_create fdatasync posix_fallocate posix_fadvise POSIX_FADV_DONTNEED pipe2 "
        "sched_getaffinity O_PATH O_TMPFILE",
        mmap: "MADV_DONTDUMP MADV_DODUMP MADV_REMOVE",
    }.items():
        for name in names.split():
            vars(module).pop(name, None)

    def no_proc(file, *rest, real=io.open, **more):
        if str(file).startswith(("/proc", "/sys")):
            raise FileNotFoundError(2, "No such file or directory", file)
        return real(file, *rest, **more)

    builtins.open = io.open = no_proc
"""
# As under gVisor, and started by a large process, from whose peak its own is counted.
SPARSE_PROC = """
    import builtins, io, re, resource, types

    def sparse(file, mode="r", *rest, real=io.open, **more):
        if re.match(r"/sys/|/proc/.*/(maps|cgroup|mountinfo|syscall)", str(file)):
            raise FileNotFoundError(2, "No such file or directory", file)
        if re.fullmatch(r"/proc/.*/status", str(file)):
            with real(file, "rb") as status:
                return io.BytesIO(re.sub(rb"VmHWM.*", b"", status.read()))
        return real(file, mode, *rest, **more)

    builtins.open = io.open = sparse
    resource.getrusage = lambda who: types.SimpleNamespace(ru_maxrss=2**22)
"""
# It holds its memory until the daemon has looked.
BRIEFLY_LARGE = """
import time
from lmcma_daemon import host
def f(x):
    scratch = b"x" * 150 * 2**20
    while host._most_seen < len(scratch): time.sleep(0.001)
    return 1.0
"""
IN_MEMORY = """
import lmcma_daemon as L
print(L.minimize(lambda x: x @ x, [1.0, 2.0], max_generations=3).nit, L.open_state("runs/job").m)
for needs_linux in ({"workers": 1}, {"directory": "run"}):
    try:
        L.minimize(lambda x: x @ x, [1.0, 2.0], **needs_linux)
    except L.InputError as error:
        print(error)
"""


@pytest.fixture
def short(project):
    return project.configure(stop={"max_generations": 3})


def test_without_the_calls_of_linux_a_run_can_be_studied_and_the_rest_says_why_not(short):
    short.lmcma("run", "job.toml")
    snapshot, env = short.lmcma("snapshot", JOB).stdout.strip(), short.patched(NOT_LINUX)
    for words in (
        *(["inspect", snapshot, "--spectrum"], ["export", snapshot, "best", "best.npy"]),
        *(["status", JOB], ["verify", JOB], ["plan", "job.toml"]),
    ):
        short.lmcma(*words, env=env)
    for words in (["run", "job.toml", "--detach"], ["fork", snapshot, "next"], ["repair", JOB]):
        (line,) = short.lmcma(*words, env=env, status=2).stderr.splitlines()
        assert "needs Linux" in line
    out = subprocess.check_output(
        [sys.executable, "-c", IN_MEMORY], cwd=short.folder, env=os.environ | env, text=True
    )
    assert out.startswith("3 11\n") and out.count("needs Linux") == 2
    assert not (short.folder / "run").exists() and not (short.folder / "next").exists()


def test_an_objective_is_measured_where_the_kernel_shows_no_peak(project):
    (project.folder / "own.py").write_text(BRIEFLY_LARGE)
    objective, env = {"python": "own.py:f", "workers": 0}, project.patched(SPARSE_PROC)
    project.configure(objective=objective, resources={"memory": "200MiB"})
    error = project.lmcma("run", "job.toml", env=env, status=6).stderr
    assert "192 MiB for the objective" in error


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("wss://me:p@ss/w:rd@host:1/dask?token=x#y", "wss://***@host:1/dask?***"),
        ("me:word@host:1", "***@host:1"),
        ("ws://host:1?user=a@b&token=x", "ws://***"),
        ('objective.scheduler="ws://token@host:1"', 'objective.scheduler="ws://***@host:1"'),
        ("tcp://[::1]:8786", "tcp://[::1]:8786"),
        ("/home/me@work/scheduler.json", "/home/me@work/scheduler.json"),
    ],
)
def test_an_address_is_shown_without_its_credentials(text, shown):
    assert without_credentials(text) == shown


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_only_a_type_checker_imports(tmp_path):
    names = {}
    exec("def f(x: Absent, seed: Absent.Int = 0) -> Absent: return x @ x", names)
    f = names["f"]
    uses = {"callback": f, "validation": f, "provide": "seed", "directory": tmp_path / "run"}
    uses |= {"constraints": {"type": "ineq", "fun": f}, "method": "auto"}
    assert minimize(f, [1.0, 2.0], max_generations=2, **uses).nit == 2


@pytest.mark.parametrize("in_libc", [True, False])
def test_workers_start_without_memfd_create(short, in_libc):
    code = "import ctypes, os\nvars(os).pop('memfd_create', None)\n"
    env = short.patched(code + "ctypes.CDLL.memfd_create = None" * (not in_libc))
    short.configure(objective={"workers": 1}).lmcma("run", "job.toml", env=env)
    assert len(short.calls()) == 33


@pytest.mark.parametrize("megabytes", [40, 90, 130, 170, 210, 260, 1000])
def test_under_ulimit_v_it_runs_or_names_that_limit(short, megabytes):
    short.configure(objective={"workers": 1})
    prefix = ["sh", "-c", f'ulimit -v {megabytes}000 && exec "$@"', "sh"]
    daemon = short.start("run", "job.toml", prefix=prefix)
    error = daemon.communicate(timeout=120)[1]
    assert "Traceback" not in error
    assert daemon.returncode == 0 or (daemon.returncode == 6 and "ulimit -v" in error), error
    assert daemon.returncode == {40: 6, 1000: 0}.get(megabytes, daemon.returncode)


def test_rows_that_do_not_fit_in_the_address_space_do_not_blame_the_disk(short):
    short.configure(problem={"dimension": 100_000}, search={"m": 400})
    prefix = ["sh", "-c", 'ulimit -v 900000 && exec "$@"', "sh"]
    error = short.lmcma("run", "job.toml", prefix=prefix, status=6).stderr
    assert "ulimit -v" in error and "disk" not in error and not short.run_dir.exists()


@pytest.mark.processes
@pytest.mark.parametrize(
    ("module", "call", "code", "words"),
    [
        *((os, "stat", code, "file server") for code in ("ENOTCONN", "ETIMEDOUT", "EHOSTDOWN")),
        (os, "open", "ENOTCONN", "file server"),
        (os, "open", "EROFS", "Mount it"),
        (os, "open", "EMFILE", "ulimit -n"),
        (os, "pwrite", "ETIMEDOUT", "file server"),
        (os, "pwrite", "EACCES", "nobrl"),
        (os, "posix_fallocate", "EOPNOTSUPP", "no fallocate"),
        (mmap, "mmap", "ENODEV", "no shared mappings"),
    ],
)
def test_a_fault_of_the_file_system_is_not_a_bad_path(tmp_path, module, call, code, words):
    config, real = write_config(tmp_path / "my.toml", max_generations=2), getattr(module, call)

    def failing(target, *rest, **more):
        if isinstance(target, int) or str(tmp_path / "run") in str(target):
            raise OSError(getattr(errno, code), os.strerror(getattr(errno, code)))
        return real(target, *rest, **more)

    def attempt():
        setattr(module, call, failing)
        with pytest.raises(ResourceError, match=words):
            LMCMA([1, 2], 1.0, directory=tmp_path / "run2")
        return lmcma("run", config, "--dir", tmp_path / "run")

    result = isolated(attempt)
    assert result.status == 6 and words in result.err
    isolated(succeed, "run", config, "--dir", tmp_path / "run")


def test_no_flock_is_taken_where_it_would_bar_our_own_writes(tmp_path, monkeypatch):
    def flocks():
        taken = []
        monkeypatch.setattr(lock.fcntl, "flock", lambda *arguments: taken.append(arguments))
        LMCMA([1, 2], 1.0, directory=tmp_path).close()
        return len(taken)

    assert flocks() == 1
    monkeypatch.setattr(lock, "file_system", lambda path: "cifs")
    assert flocks() == 0


@pytest.mark.processes
def test_a_run_on_tmpfs_is_said_to_be_in_memory(tmp_path):
    config = write_config(tmp_path / "my.toml", max_generations=1)

    def test(disk):
        assert file_system(disk.path / "new") == "tmpfs" != file_system(Path("/proc"))
        for command in ("plan", "run"):
            assert "which is memory" in succeed(command, config, "--dir", disk.path / "run").err

    on_small_disk(tmp_path, "8m", test)


def test_a_missing_temporary_folder_is_named(short):
    short.configure(objective={"python": None, "workers": 1, "command": ["echo", "1"]})
    env = short.patched("import tempfile\ntempfile._candidate_tempdir_list = lambda: ['/absent']")
    error = short.lmcma("run", "job.toml", env=env, status=6).stderr
    assert "TMPDIR" in error and "workers" not in error


def test_a_folder_whose_name_is_not_utf8_is_printed_as_it_is(short):
    name = os.fsdecode(b"caf\xe9")
    short.lmcma("run", "job.toml", "--dir", name, errors="surrogateescape")
    assert Path(short.lmcma("snapshot", name, errors="surrogateescape").stdout.strip()).exists()
    error = short.lmcma("snapshot", name, "--name", name, status=2).stderr
    assert "not UTF-8" in error
