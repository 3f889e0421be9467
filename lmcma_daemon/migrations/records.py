"""What the fields of a record mean in a journal of version 1 or 2."""

from lmcma_daemon.storage.segment import Record

# Results, the end of a generation, failures made pending again, and from version 2 on validations.
VALUE, FAILURE, TOLD, RETRY, VALIDATED, NOT_VALIDATED = range(1, 7)


def index_of(record: Record) -> int:
    """A result's place in its generation, or for TOLD the search's digest."""
    return record.number % 2**32


def tally_of(record: Record) -> int:
    """For TOLD the restarts, and for a result in version 2 the evaluations, modulo 2**16."""
    return record.number >> 32


def generations_ahead(record: Record, generation: int) -> int:
    return (record.generation - generation) % 2**32


def generation_of(record: Record, near: int) -> int:
    """Its whole number, of which the record has 32 bits."""
    return near + (generations_ahead(record, near) + 2**31) % 2**32 - 2**31
