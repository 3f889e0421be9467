"""What is evaluated: a benchmark, a Python function or a command, and what it may return."""
