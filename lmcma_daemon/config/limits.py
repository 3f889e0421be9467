"""Refuses values that could not be parsed, shown or stored: too deep, too long, or not text."""

import math
import os
import re
import tomllib
from typing import Any

from lmcma_daemon.errors import InputError
from lmcma_daemon.quoting import is_utf8
from lmcma_daemon.variables.nested import MAX_DEPTH, TOO_DEEP, parts

MAX_DIGITS = 4300  # Python neither reads nor prints a longer integer
TOO_LARGE = 10**MAX_DIGITS

_TOO_LONG = f"an integer has more than {MAX_DIGITS:,} digits, the limit. Give a smaller one."
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)
_DEEP_KEY = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{MAX_DEPTH + 1}}}")


def parse_toml(text: str) -> dict[str, Any]:
    """`tomllib.loads`, with an InputError for text that is over the limits."""
    # The parser's time and memory grow with the square of the parts of a dotted key.
    if _DEEP_KEY.search(_STRING_OR_COMMENT.sub("s", text)):
        raise InputError(TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(_TOO_LONG) from None


def check_size(value: object) -> None:
    if any(isinstance(part, int) and abs(part) >= TOO_LARGE for part in parts(value)):
        raise InputError(_TOO_LONG)


def check_utf8(name: str, value: object) -> None:
    """Refuse text that TOML cannot hold."""
    for part in parts(value, -math.inf):  # a stored run may be older than the limit
        if isinstance(part, str | os.PathLike) and not is_utf8(str(part)):
            raise InputError(
                f"{name}: {str(part)!r:.200} is not UTF-8 text, or this locale is not. Type it "
                "again, rename the file or folder, or set PYTHONUTF8=1."
            )
