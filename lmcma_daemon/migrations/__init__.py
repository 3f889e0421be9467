"""Formats 1 and 2, with the rules that wrote them. It is loaded only for such a file.

`run.py` replays a commit's journal with `search/`, `format_3.py` and `stored.py` turn the result
into data of format 3, and `migrated.py` offers that as a `Commit`. Nothing here writes a file.
"""
