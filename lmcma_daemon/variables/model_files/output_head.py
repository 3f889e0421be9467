"""Finds the tie of a language model whose file stores its embedding again as its output head."""

import json
import re
from contextlib import suppress

from .model import CONFIG, Entry, Model, copied

_HEAD = re.compile(
    r"(.*\.)?((\w*lm_head|embed_out|output(_projection)?|proj_out|vocab_projector|decoder|head)"
    r"\.weight|decoder\.bias)"
)
_EMBEDDING = re.compile(
    r"(.*\.)?((wte|shared|embed_(tokens|in)|tokens?_embed\w*|(word_|tok_)?embeddings?)\.weight"
    r"|(predictions|lm_head)\.bias)"
)


def tied_heads(model: Model) -> dict[str, str]:
    """Each name that transformers would tie, with that of the embedding whose bytes it has."""
    own = {name: entry for name, entry in model.entries.items() if name not in model.aliases}
    embeddings, ties = list(filter(_EMBEDDING.fullmatch, own)), dict[str, str]()
    for head in filter(_HEAD.fullmatch, own if embeddings and _may_tie(model) else ()):
        same = [name for name in embeddings if _is_copy(own[head], own[name])]
        if shared := [name for name in same if name.endswith("shared.weight")]:
            ties |= {name: shared[0] for name in (head, *same) if name != shared[0]}
        elif same:  # an encoder and a decoder may have begun alike, and the head is the decoder's
            ties[head] = max(same, key=lambda name: len({*name.split(".")} & {*head.split(".")}))
    return {alias: ties[name] for alias, name in model.aliases.items() if name in ties} | ties


def _may_tie(model: Model) -> bool:
    with suppress(OSError, ValueError, RecursionError, TypeError, AttributeError):
        config = json.loads((model.path.parent / CONFIG).read_bytes())
        return ((config.get("text_config") or {}) | config).get("tie_word_embeddings") is not False
    return False  # it is no model of transformers


def _is_copy(a: Entry, b: Entry) -> bool:
    if not (a.stored and b.stored and a.tensor[1:] == b.tensor[1:]):
        return False
    return all(map(bytes.__eq__, copied(*a.stored[:3]), copied(*b.stored[:3])))
