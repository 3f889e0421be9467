"""CUTEst: problems that others wrote, against the solvers that a specialist would use."""
