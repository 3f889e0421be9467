"""The Python front door."""

from lmcma_daemon.inspection.state import SavedState, open_state

from .ask_tell import LMCMA, Points, Result
from .minimizing import minimize

__all__ = ["LMCMA", "Points", "Result", "SavedState", "minimize", "open_state"]
