"""What `auto` gains, beyond the race: `python -m benchmarks.auto`."""
