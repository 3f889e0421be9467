"""Read-only views of a run: summary, spectrum, export, plots."""
