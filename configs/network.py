"""A small convolutional network in PyTorch, for scikit-learn's pictures of digits."""

from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

digits = load_digits()
images = torch.tensor(digits.images[:, None] / 16, dtype=torch.float32)
labels = torch.tensor(digits.target)
TRAINING, VALIDATION, TEST = np.split(np.random.default_rng(0).permutation(1797), [1197, 1497])


def make_model():
    """In eval mode, so that dropout or batch norm would not change it between two calls."""
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(144, 10),
    ).eval()


model = make_model()


def first_weights(seed):
    torch.manual_seed(seed)
    return parameters_to_vector(make_model().parameters()).detach().double().numpy()


def load(x):
    """Put the point into the model. This is also the way back, once the run is done."""
    vector_to_parameters(torch.tensor(x, dtype=torch.float32), model.parameters())
    return model


@torch.no_grad()
def score(x, rows):
    logits, wanted = load(x)(images[rows]), labels[rows]
    loss = nn.functional.cross_entropy(logits, wanted)
    return {"value": loss.item(), "accuracy": (logits.argmax(1) == wanted).float().mean().item()}


def train(x, seed, batch=64):
    """A generation has one seed, so its points are compared on the same minibatch."""
    return score(x, np.random.default_rng(seed).choice(TRAINING, batch, replace=False))


def validate(x, seed):
    return score(x, VALIDATION)


if __name__ == "__main__":
    np.save(Path(__file__).with_name("network_x0.npy"), first_weights(seed=1))
