"""Searches on equal budgets, on 26 problems of four kinds. Run as `python -m benchmarks.race`."""
