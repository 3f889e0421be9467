"""The Python API: `minimize`, ask and tell, and `open_state`."""

from lmcma_daemon.inspection.state import SavedState, open_state

from .ask_tell import LMCMA, Points
from .minimizing import minimize
from .result import Result

__all__ = ["LMCMA", "Points", "Result", "SavedState", "minimize", "open_state"]
