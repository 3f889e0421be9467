"""`method = "auto"`: LM-CMA that measures the objective and chooses its own rules."""
