"""`method = "auto"`: LM-CMA that measures the objective and chooses its own rules."""

from lmcma_daemon.core.auto_state import PHASES

from .search import AutoSearch

__all__ = ["PHASES", "AutoSearch"]
