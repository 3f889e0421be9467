"""A search tied to a directory: create, recover, tell, commit, fork, repair."""
