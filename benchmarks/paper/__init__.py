"""The experiments of Loshchilov's LM-CMA paper. Run as `python -m benchmarks.paper`."""
