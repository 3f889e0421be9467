"""A process's hold on a run directory, which is the same for the daemon and for a program."""

import contextlib
import logging
import threading
from collections.abc import Callable

from lmcma_daemon.aliases import Json
from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.durable.heartbeat import Heartbeat
from lmcma_daemon.states import WORKING, RunState
from lmcma_daemon.storage.lock import Lock

from .requests import LoopRequests, Requests
from .thread import ControlThread, release_memory

log = logging.getLogger("lmcma_daemon")


class Owner:
    """Has the directory's lock, its heartbeat and its control thread, from `start` to `close`.

    `figures` gets each status, and returns keys to add. Once open, the run is `heartbeat.run`.
    """

    def __init__(self, lock: Lock, requests: Requests, figures: Callable[[Json], Json]) -> None:
        def extra(status: Json) -> Json:  # no method, since a cycle would keep files open
            pausing = requests.pause and status["state"] in WORKING
            own = {"daemon": requests.token} | ({"state": RunState.PAUSING} if pausing else {})
            return own | figures(status | own)

        self.lock, self.requests = lock, requests
        self.heartbeat = Heartbeat(lock.directory, extra)
        self.control = self._new_control()
        self.closing = threading.Lock()  # taken for good by the thread that calls `close`

    def _new_control(self) -> ControlThread:
        return ControlThread(self.lock, self.requests, self.heartbeat)

    def start(self) -> None:
        self.lock.claim()
        self.control.start()
        self.heartbeat.start()

    def announce(self) -> None:
        """Publish the heartbeat's new state, which a command may be waiting for."""
        self.heartbeat.beat()
        self.control.wake()

    def obey(self, evaluator: Evaluator, on_pause: Callable[[bool], None] | None = None) -> bool:
        """Clear the interrupt, and wait out any pause. Return whether the run is to go on."""
        requests = self.requests
        assert isinstance(requests, LoopRequests)
        requests.interrupt.clear()
        if requests.is_pausing:
            evaluator.close()
            self._pause(requests, on_pause or (lambda _: None))
        self.lock.check()  # whose loss asks for an exit too
        return requests.exit_status is None

    def _pause(self, requests: LoopRequests, on_pause: Callable[[bool], None]) -> None:
        """Commit, give memory back, and wait for a resume or an exit."""
        run, before = self.heartbeat.run, self.heartbeat.state
        if run:
            with run.mutex:
                run.stop_clock()
                run.commit(with_v=True)
        release_memory(run)
        log.info("Paused.")
        self.heartbeat.state = RunState.PAUSED
        on_pause(True)
        self.announce()
        while requests.is_pausing:
            requests.interrupt.wait(1.0)
            requests.interrupt.clear()
        if requests.exit_status is None:
            log.info("Resumed.")
            # A snapshot releases memory while the run is paused, and must have done so by now.
            with run.mutex if run else contextlib.nullcontext():
                self.heartbeat.state = before
                if run:
                    run.start_clock()
            on_pause(False)
            self.announce()

    def close(self, error: BaseException | None) -> None:
        """Close the run, end the threads, free the directory, and answer a `stop`."""
        with contextlib.ExitStack() as last_first:  # each step is taken, whichever fails
            last_first.push(lambda _, failure, __: self.control.release_directory(failure))
            last_first.callback(self.heartbeat.close, error)
            last_first.callback(self._close_run, error)
            self.control.stop()

    def _close_run(self, error: BaseException | None) -> None:
        if run := self.heartbeat.run:
            run.close(error)
