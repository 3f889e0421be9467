"""Files: the state, the journal, snapshots and the lock. It knows nothing of the algorithm."""
