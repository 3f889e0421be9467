"""The kinds of record in a journal of version 1 or 2, and the generations that they belong to."""

from lmcma_daemon.storage.segment import Record

# Results, the end of a generation, failures made pending again, and from version 2 on validations.
VALUE, FAILURE, TOLD, RETRY, VALIDATED, NOT_VALIDATED = range(1, 7)


def generations_ahead(record: Record, generation: int) -> int:
    return (record.generation - generation) % 2**32


def generation_of(record: Record, near: int) -> int:
    """Its whole number, of which the record has 32 bits."""
    return near + (generations_ahead(record, near) + 2**31) % 2**32 - 2**31
