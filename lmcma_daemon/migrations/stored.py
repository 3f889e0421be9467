"""The JSON that an old run stored beside its search, as format 3 has it."""

from dataclasses import asdict

from lmcma_daemon.aliases import Json

from .search.parameters import Parameters
from .settings import completed, completed_live
from .totals import MOST_METRIC_NUMBERS

_METRIC_BYTES = 2 * 2**20  # of one generation, which every plan has room for


def run_info(old: Json) -> Json:
    """The dataset /run. No generation gets more points than before, so none takes more memory."""
    p, config = Parameters(**old["parameters"]), completed(old["config"])
    room = min(MOST_METRIC_NUMBERS, _METRIC_BYTES // (8 * p.max_population))
    new = {"metric_numbers": 0 if config["objective"]["benchmark"] else room} | old
    new |= {"parameters": asdict(p) | {"max_batch": p.max_population}, "config": config}
    del new["algorithm_version"]
    new["migrated_from"] = new.pop("format_version", 1)
    return new


def notes(record: Json) -> Json:
    """A commit's notes. `edited` goes to the ledger."""
    old: Json = record["notes"]
    first_segment = record.get("upkeep", {}).get("first_segment")
    new = {key: value for key, value in old.items() if key != "edited"}
    return {"first_segment": first_segment} | new | {"live": completed_live(old["live"])}
