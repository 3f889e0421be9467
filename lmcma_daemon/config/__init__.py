"""Settings: from a file, `--set`s or keywords to a checked `Config`. Errors are `InputError`."""

from lmcma_daemon.units import format_duration, format_size, parse_duration, parse_size
from lmcma_daemon.variables.vector_files import read_vector

from .changes import fixed_changes, with_live
from .files import load, template, to_toml
from .inputs import Inputs, resolve
from .settings import (
    Config,
    Objective,
    Problem,
    Resources,
    SearchSettings,
    Stop,
    Uniform,
    Validation,
)
from .stored import from_stored
from .tables import as_toml, from_keywords, from_table, live_table, to_table, with_sets

__all__ = [
    "Config",
    "Inputs",
    "Objective",
    "Problem",
    "Resources",
    "SearchSettings",
    "Stop",
    "Uniform",
    "Validation",
    "as_toml",
    "fixed_changes",
    "format_duration",
    "format_size",
    "from_keywords",
    "from_stored",
    "from_table",
    "live_table",
    "load",
    "parse_duration",
    "parse_size",
    "read_vector",
    "resolve",
    "template",
    "to_table",
    "to_toml",
    "with_live",
    "with_sets",
]
