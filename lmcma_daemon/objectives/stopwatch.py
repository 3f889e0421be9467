"""Time spent on the objective."""

from time import perf_counter


class Stopwatch:
    """The state is one number, so that another thread always reads a whole one.

    Stopped, `mark` is the total. Running, it is the total minus the clock, which is negative.
    """

    __slots__ = ("mark",)

    def __init__(self) -> None:
        self.mark = 0.0

    def start(self) -> None:
        self.mark -= perf_counter()

    def stop(self) -> None:
        self.mark = self.seconds

    @property
    def seconds(self) -> float:
        mark = self.mark
        return mark + perf_counter() if mark < 0 else mark
