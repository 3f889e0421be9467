"""A run in memory: a search with its history, its ledger, its clock and its stop rules."""
