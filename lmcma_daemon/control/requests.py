"""What commands have asked of a run's writer: to pause, or to end."""

from lmcma_daemon.errors import LockError
from lmcma_daemon.objective.interrupt import ABORT, DRAIN, Interrupt

from .files import Writer


class Requests:
    """The requests to a writer whose loop is its caller's: ask and tell can only note a stop."""

    def __init__(self, writer: Writer) -> None:
        self.writer, self.token = writer, writer.new_token()
        self.pause = False
        self.exit_status: int | None = None  # set once it is to end: 0 by `stop`

    @property
    def is_pausing(self) -> bool:
        return self.pause and self.exit_status is None

    def request_exit(self, status: int, now: bool = False) -> None:
        self._note_status(status)

    def _note_status(self, status: int) -> None:
        # The lowest wins: a signal's, which is negative, over a stop, and a stop over the others.
        if self.exit_status is None or status < self.exit_status:
            self.exit_status = status

    def request_pause(self, now: bool) -> None:
        raise LockError(
            "This run cannot be paused: a Python program drives it by ask and tell, and makes the "
            "evaluations itself. Use `lmcma stop`, and run the program again later."
        )

    def request_resume(self) -> None:
        raise LockError(
            "There is nothing to resume: a Python program drives this run by ask and tell, and is "
            "never paused. If the run does not advance, look at that program."
        )


class LoopRequests(Requests):
    """The requests to a loop of ours, with the interrupt that makes it look.

    A request is noted before the interrupt is set, so clearing the interrupt loses none.
    Unless it `can_abandon` its calls, `now` waits for them too.
    """

    def __init__(self, writer: Writer, can_abandon: bool = True) -> None:
        super().__init__(writer)
        self.interrupt = Interrupt()
        self._can_abandon = can_abandon

    def request_exit(self, status: int, now: bool = False) -> None:
        self._note_status(status)
        self.interrupt_loop(now)

    def request_pause(self, now: bool) -> None:
        self.pause = True
        self.interrupt_loop(now)

    def request_resume(self) -> None:
        self.pause = False
        self.interrupt.wake()

    def interrupt_loop(self, now: bool = False) -> None:
        """Bring the loop back from the evaluator: after the calls in flight, or `now`."""
        self.interrupt.request(ABORT if now and self._can_abandon else DRAIN)
