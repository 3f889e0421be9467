"""`method = "auto"`: LM-CMA that measures the objective and chooses its own rules."""

from lmcma_daemon.search.auto_state import PHASES

from .search import AutoSearch

__all__ = ["PHASES", "AutoSearch"]
