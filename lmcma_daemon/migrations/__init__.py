"""Formats 1 and 2, with the rules that wrote them. It is loaded only for such a file."""
