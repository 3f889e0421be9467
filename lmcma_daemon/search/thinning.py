"""Which generations a run's history keeps: once it is full, every other one goes."""

ROWS = 1024


def stride(generation: int) -> int:
    """How many generations lie between two rows: row i is generation (i + 1) * stride."""
    return 1 << ((generation - 1) // ROWS).bit_length() if generation else 1
