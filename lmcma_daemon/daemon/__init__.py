"""The process behind `lmcma run`: its main loop, its control thread, signals and requests."""
