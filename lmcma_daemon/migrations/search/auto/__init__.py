"""The rules that `method = "auto"` had in format 2: algorithm version 3."""
