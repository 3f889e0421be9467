"""A run, and its life in a directory: create, recover, journal, commit, read, fork, repair."""
