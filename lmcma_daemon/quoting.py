"""Spells other people's text so that it cannot steer a terminal, and so that a shell reads it back.

`printable` is applied where text leaves the program: in our errors, our logger, and the command's
standard streams. So no message needs to call it.
"""

import itertools
import logging
import os
import re
import shlex
import sys
import unicodedata

# Unicode's controls, format characters such as bidi overrides, surrogates and line separators.
_STEERING = ("Cc", "Cf", "Cs", "Zl", "Zp")
_HARMLESS = "\n\t\u200c\u200d"  # the last two join letters, as in Persian
SHELL_WORD = re.compile(r"""(?:'[^']*'|"[^"]*"|\S)+""")  # of a line that `shell_line` has made


def printable(text: str) -> str:
    """The text with Python's escapes for what would steer a terminal."""
    return re.sub(r"[^ -~]", _escaped, text)


def _escaped(match: re.Match[str]) -> str:
    c = match[0]
    return ascii(c)[1:-1] if c not in _HARMLESS and unicodedata.category(c) in _STEERING else c


def escape_record(record: logging.LogRecord) -> bool:
    """A logger's filter that makes each message and traceback printable, for every handler."""
    record.msg, record.args = printable(record.getMessage()), ()
    if record.exc_info:
        record.exc_text = printable(logging.Formatter().formatException(record.exc_info))
        record.exc_info = None
    return True


def shell_line(*words: str | os.PathLike[str]) -> str:
    """A command as one printable line, from which bash gets these very words.

    A relative `Path` that begins like an option or a home folder gets `./` before it.
    """
    texts = (w if isinstance(w, str) else re.sub("^(?=[-~])", "./", os.fspath(w)) for w in words)
    return " ".join(map(_quoted, texts))


def _quoted(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    return (
        "$'" + "".join(c if c.isprintable() and c not in "'\\" else _octal(c) for c in word) + "'"
    )


def _octal(c: str) -> str:
    errors = "surrogateescape" if "\udc80" <= c <= "\udcff" else "replace"
    return "".join(f"\\{byte:03o}" for byte in c.encode(sys.getfilesystemencoding(), errors))


def from_here(line: str) -> str:
    """A `shell_line` with its paths from the working directory, where it is about to be pasted."""
    try:
        start = re.compile(rf"^(\$?'|){re.escape(os.getcwd())}/(?![-~])")
    except OSError:  # it has been deleted
        return line
    return SHELL_WORD.sub(lambda word: start.sub(r"\1", word[0]), line)


def unused_name(stem: str, ending: str = "") -> str:
    """A path for a remedy to make, so that pasting it is not refused and overwrites nothing."""
    numbered = (f"{stem}-{k}{ending}" for k in itertools.count(2))
    return next(n for n in itertools.chain([stem + ending], numbered) if not os.path.lexists(n))


def is_utf8(text: str) -> bool:
    """Python reads a byte that is not UTF-8 as a surrogate."""
    return not re.search("[\ud800-\udfff]", text)
