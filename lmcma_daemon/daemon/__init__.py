"""The loop, its states, signals and the control inbox."""
