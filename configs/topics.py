"""Sort sentences into topics with MiniLM: each goes to the topic whose name is embedded nearest.

The sentences are the first lines of docstrings in Python's own library, and their module gives the
topic. `python topics.py FOLDER` compares the model in FOLDER with the original, on the test set.
"""

import ast
import sys
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

ORIGINAL = Path(__file__).with_name("minilm")
TOPICS = {
    "concurrency": "asyncio concurrent multiprocessing queue subprocess threading",
    "email": "email imaplib mailbox poplib smtplib",
    "files": "bz2 glob gzip lzma pathlib shutil tarfile tempfile zipfile",
    "logging": "logging",
    "mathematics": "_pydecimal fractions numbers random statistics",
    "networking": "ftplib http ipaddress socket socketserver ssl urllib",
    "testing and debugging": "bdb doctest pdb traceback unittest",
    "XML and HTML": "html xml",
}


def sentences(modules):
    library = Path(sysconfig.get_path("stdlib"))
    for name in modules.split():
        for file in [*library.glob(f"{name}.py"), *library.glob(f"{name}/**/*.py")]:
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                    yield ast.get_docstring(node).splitlines()[0]


topic_of = {text: k for k, modules in enumerate(TOPICS.values()) for text in sentences(modules)}
shuffled = np.random.default_rng(0).permutation(sorted(topic_of)).tolist()
TEST, VALIDATION, TRAINING = shuffled[:800], shuffled[800:1200], shuffled[1200:]

if not ORIGINAL.is_dir():
    sys.exit(f"{ORIGINAL} is missing. The top of topics.toml has the command that downloads it.")
tokenizer = AutoTokenizer.from_pretrained(ORIGINAL)
model = AutoModel.from_pretrained(ORIGINAL)
tuned = model.encoder.layer[5].output  # the model's last step, which holds `problem.tensors`


def rewards(outputs, texts):
    """For each text. `outputs` has the tokens' vectors of each topic's name, then of each text."""
    vectors = torch.nn.functional.normalize(torch.stack([tokens.mean(0) for tokens in outputs]))
    nearness = (vectors[len(TOPICS) :] @ vectors[: len(TOPICS)].T).numpy()
    right = nearness[range(len(texts)), [topic_of[text] for text in texts]]
    rank = len(TOPICS) - (nearness < right[:, None]).sum(axis=1)  # a tie or NaN counts against it
    return {"value": 1 / rank, "accuracy": rank == 1}


@cache
def frozen():
    """The two inputs of `tuned` for each text. No variable changes them, so compute them once."""
    texts, inputs, kept = sorted([*TOPICS, *TRAINING, *VALIDATION], key=len), [], {}
    with tuned.register_forward_pre_hook(lambda _, pair: inputs.append(pair)):
        for first in range(0, len(texts), 32):
            batch = texts[first : first + 32]
            tokens = tokenizer(batch, padding=True, return_tensors="pt")
            model(**tokens)
            unpadded = tokens.attention_mask.bool()
            for text, hidden, residual, rows in zip(batch, *inputs.pop(), unpadded, strict=True):
                kept[text] = hidden[rows], residual[rows]
    return kept


@torch.no_grad()
def score(x, texts):
    model.load_state_dict({name: torch.from_numpy(t) for name, t in x.items()}, strict=False)
    hidden, residual = zip(*(frozen()[text] for text in [*TOPICS, *texts]), strict=True)
    outputs = tuned(torch.cat(hidden), torch.cat(residual)).split([len(h) for h in hidden])
    return {name: each.mean() for name, each in rewards(outputs, texts).items()}


def train(x, seed, batch=48):
    """The mean reciprocal rank of the right topic, on the minibatch that a generation shares."""
    return score(x, np.random.default_rng(seed).choice(TRAINING, batch, replace=False))


def validate(x, seed):
    return score(x, VALIDATION)


@torch.no_grad()
def judge(folder, texts):
    """The rewards of a whole model, as transformers loads and runs it."""
    whole = AutoModel.from_pretrained(folder)
    inputs = (tokenizer(text, return_tensors="pt") for text in [*TOPICS, *texts])
    return rewards([whole(**tokens).last_hidden_state[0] for tokens in inputs], texts)


if __name__ == "__main__":
    before, after = judge(ORIGINAL, TEST), judge(sys.argv[1], TEST)
    for name, title in {"value": "reciprocal rank", "accuracy": "accuracy"}.items():
        gains = np.subtract(after[name], before[name], dtype=float)
        error = gains.std(ddof=1) / len(gains) ** 0.5
        print(f"{title}: {before[name].mean():.3f} before, {after[name].mean():.3f} after,", end="")
        print(f" a gain of {gains.mean():.3f} ± {error:.3f}")
