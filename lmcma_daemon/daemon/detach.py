"""Puts the daemon in the background. Until it is up, its errors still reach the terminal."""

import os
import sys


class Detached:
    """A background daemon's line to the command that started it, which is still waiting."""

    def __init__(self, pipe: int) -> None:
        self._pipe = pipe

    def release_terminal(self) -> None:
        """Close the standard streams, and have the command exit with status 0."""
        if self._pipe < 0:
            return
        sys.stderr.flush()
        nowhere = os.open(os.devnull, os.O_RDWR)
        for fd in (0, 1, 2):
            os.dup2(nowhere, fd)
        os.close(nowhere)
        try:
            os.write(self._pipe, b"!")
        except BrokenPipeError:
            pass  # the command was interrupted
        finally:
            os.close(self._pipe)
            self._pipe = -1


def _batch_system() -> str | None:
    """The batch system in one of whose jobs this process runs."""
    for variable, system in (("SLURM_JOB_ID", "SLURM"), ("PBS_JOBID", "PBS"), ("LSB_JOBID", "LSF")):
        if os.environ.get(variable):
            return system
    # JOB_ID alone is too common a name, and SGE_ROOT is set on login nodes too.
    has_sge = any(name.startswith("SGE_") for name in os.environ)
    return "Grid Engine" if has_sge and os.environ.get("JOB_ID") else None


def detach() -> Detached | int:
    """Fork. Return a `Detached` in the daemon, and the exit status in the command."""
    if system := _batch_system():
        print(
            f"Warning: This is inside a batch job ({system}), so the daemon dies when the job or "
            "its script ends. In a job, use `lmcma run` without --detach, or "
            "`lmcma resume --foreground`.",
            file=sys.stderr,
            flush=True,
        )
    reader, writer = os.pipe()
    if not (pid := os.fork()):
        os.close(reader)
        os.setsid()
        return Detached(writer)
    os.close(writer)
    if os.read(reader, 1):
        print(f"The daemon goes on in the background, as process {pid}.", file=sys.stderr)
        return 0
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    return status if status >= 0 else 128 - status
