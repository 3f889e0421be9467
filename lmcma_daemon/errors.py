"""Every error that a user can meet. Each class carries the exit status of the command."""

from lmcma_daemon.quoting import printable


class LmcmaError(Exception):
    """The base of our errors. Its message says what is wrong, where, and what to do."""

    exit_status = 1

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote a name, or the objective's words


class InputError(LmcmaError, ValueError):
    """A bad command line, setting, input file or call."""

    exit_status = 2


class ObjectiveError(LmcmaError):
    """The objective failed past the failure policy, or is out of reach. The run can go on."""

    exit_status = 3


class StateError(LmcmaError):
    """The saved state cannot be used: it is of a newer format, or belongs to other settings."""

    exit_status = 4


class DamageError(StateError):
    """A file of the run fails its checksum, is cut short, or is missing."""


class LockError(LmcmaError):
    """Another process is in the way: it holds the run, does not answer, or overtakes a command."""

    exit_status = 5


class ResourceError(LmcmaError):
    """There is not enough memory or disk, or the disk failed. The run can go on."""

    exit_status = 6


def error_text(error: BaseException) -> str:
    """Why a run failed, for its status. Ours explain themselves; any other gets its class too."""
    return str(error) if isinstance(error, LmcmaError) else f"{type(error).__name__}: {error}"


def unknown_to_this_release(what: str) -> StateError:
    return StateError(
        f"The run has {what}, which this release does not know. Upgrade lmcma-daemon."
    )


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs the '{extra}' extra. In the project's folder, run: "
        f'pip install ".[{extra}]"'
    )
