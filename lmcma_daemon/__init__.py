"""LM-CMA for black boxes of millions of variables: small in memory, and safe to kill."""

__version__ = "0.1.0"
