"""Settings: from a file, `--set`s or keywords to a checked `Config`. Errors are `InputError`."""

from .changes import fixed_changes as fixed_changes
from .changes import with_live as with_live
from .changes import with_method as with_method
from .files import load as load
from .files import template as template
from .files import to_toml as to_toml
from .inputs import Inputs as Inputs
from .inputs import resolve as resolve
from .settings import Config as Config
from .settings import Objective as Objective
from .settings import Problem as Problem
from .settings import Resources as Resources
from .settings import SearchSettings as SearchSettings
from .settings import Stop as Stop
from .settings import Uniform as Uniform
from .settings import Validation as Validation
from .stored import from_stored as from_stored
from .tables import as_toml as as_toml
from .tables import from_keywords as from_keywords
from .tables import from_table as from_table
from .tables import live_table as live_table
from .tables import to_table as to_table
from .tables import with_sets as with_sets
