"""Two trained models, each with one matrix to tune.

Both matrices stand before a normalisation, as in a transformer, so the loss hardly resists their
growth. The layers below are frozen, and their output is computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.examples.baselines import Vector

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_WORDS = (
    "bad awful terrible poor horrible dull nasty stupid boring weak sad ugly",
    "good great excellent nice superb lovely pleasant brilliant wonderful fine amazing perfect",
)
_VERBS = ("was very", "is always", "is quite"), ("was not", "is never", "is hardly")
# How many reviews, and of what. The second group is held in reserve for a validation.
_SUBJECTS = (
    (400, "film meal hotel book phone song trip show car room"),
    (100, "game class shop"),
    (200, "coffee garden story"),
)


@dataclass(frozen=True)
class Task:
    x0: Vector
    loss: Callable[[Vector, int], float]  # on the minibatch that a seed draws
    test: Callable[[Vector], float]  # on inputs that are in no minibatch


def layer(unit: float) -> Task:
    """A network for scikit-learn's digits, whose images have moved by a pixel since its training.

    The 16,384 weights are given to the search multiplied by `unit`.
    """
    from sklearn.datasets import load_digits

    rng, digits, training = np.random.default_rng(0), load_digits(), 1400
    order = rng.permutation(len(digits.target))
    images, labels = digits.images[order] / 16, digits.target[order]
    first, matrix = rng.normal(size=(64, 256)) / 4, 0.04 * rng.normal(size=(256, 64))

    def hidden(images: Vector) -> Vector:
        return np.maximum(images.reshape(-1, 64) @ first, 0)

    def normalised(z: Vector) -> Vector:
        return (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)

    features = normalised(hidden(images) @ matrix)
    ridge = features.T @ features + 10 * np.eye(64)
    head = 8 * np.linalg.solve(ridge, features.T @ np.eye(10)[labels])
    moved = hidden(np.roll(images, 1, axis=2))

    def entropy(x: Vector, rows: np.ndarray) -> float:
        logits = normalised(moved[rows] @ (x.reshape(matrix.shape) / unit)) @ head
        right = logits[np.arange(len(rows)), labels[rows]]
        return float(np.mean(np.logaddexp.reduce(logits, axis=1) - right))

    return Task(
        unit * matrix.ravel(),
        lambda x, seed: entropy(x, np.random.default_rng(seed).integers(training, size=32)),
        lambda x: entropy(x, np.arange(training, len(labels))),
    )


def _made_up_reviews() -> tuple[list[str], list[int]]:
    """Such as "hotel is hardly lovely", and 1 for each that is positive. All have four tokens."""
    rng, texts, labels = np.random.default_rng(0), [], []
    for count, subjects in _SUBJECTS:
        for _ in range(count):
            good, negated = rng.integers(2, size=2)
            verb, subject = rng.choice(_VERBS[negated]), rng.choice(subjects.split())
            texts.append(f"{subject} {verb} {rng.choice(_WORDS[good].split())}")
            labels.append(int(good != negated))
    return texts, labels


@cache
def reviews() -> Task:
    """MiniLM's last matrix, of 589,824 weights, on reviews of which half are negated."""
    import torch
    from torch.nn import functional
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)
    model = AutoModel.from_pretrained(MINILM).requires_grad_(False)
    last, inputs = model.encoder.layer[5].output, []
    texts, labels = _made_up_reviews()

    def embedded(outputs: torch.Tensor) -> torch.Tensor:
        return functional.normalize(outputs.mean(dim=1))

    names = tokenizer(["negative review", "positive review"], return_tensors="pt")
    classes, wanted = embedded(model(**names).last_hidden_state), torch.tensor(labels)
    last.register_forward_pre_hook(lambda _, pair: inputs.extend(pair))
    model(**tokenizer(texts, return_tensors="pt"))
    (hidden, residual), matrix = inputs, last.dense.weight

    def entropy(x: Vector, rows: np.ndarray) -> float:
        weights = torch.tensor(x, dtype=matrix.dtype).view(matrix.shape)
        z = residual[rows] + functional.linear(hidden[rows], weights, last.dense.bias)
        logits = 20 * embedded(last.LayerNorm(z)) @ classes.T
        return functional.cross_entropy(logits, wanted[rows]).item()

    return Task(
        matrix.numpy().ravel().astype(float),
        lambda x, seed: entropy(x, np.random.default_rng(seed).choice(400, 16, replace=False)),
        lambda x: entropy(x, np.arange(500, 700)),
    )
