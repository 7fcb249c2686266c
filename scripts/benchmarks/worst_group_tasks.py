"""The tasks of the `worst-group` suite, split and scaled without drotorch."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import avg_pool2d

from scripts.benchmarks import fashion_data, pretrained_features, shift_data

# Fashion-MNIST's classes, and how many images of each are trained on.
SHIRT, GARMENTS = 6, {6: 1000, 0: 1000, 2: 300, 3: 100, 4: 50}


@dataclass(frozen=True)
class Part:
    """Features (n, d), labels (n,) from 0, and groups (n,)."""

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray


@dataclass(frozen=True)
class Split:
    train: Part
    validation: Part
    test: Part


Task = Callable[[np.random.Generator], Split]


def _split(data: Part, rows: list[np.ndarray], components: int | None = None) -> Split:
    """The three sets of `rows`. The first is centred, and has a root mean square length of 1."""
    X = data.X - data.X[rows[0]].mean(0, dtype=float)
    if components:
        training = X[rows[0]]
        values, vectors = np.linalg.eigh(training @ training.T)
        X = X @ (training.T @ vectors[:, -components:] / np.sqrt(values[-components:]))
    X = X / np.sqrt(np.square(X[rows[0]]).sum(1).mean())
    return Split(*(Part(X[part], data.y[part], data.groups[part]) for part in rows))


def _pacs(options: Namespace, classes: int) -> Task:
    """In training, nearly all elephants and giraffes are sketches or cartoons, and few other animals."""
    images = pretrained_features.cached(
        pretrained_features.pacs, options.data / "pacs-animals.zip", options.cache
    )
    wild = np.isin(images["animal"], ["elephant", "giraffe"])
    drawn = np.isin(images["style"], ["sketch", "cartoon"])
    y = wild.astype(int) if classes == 2 else np.unique(images["animal"], return_inverse=True)[1]

    def draw(random: np.random.Generator) -> Split:
        test, validation, rest = np.split(random.permutation(len(y)), [1000, 1200])
        kept = (wild == drawn)[rest] | (random.random(len(rest)) < 0.05)
        return _split(Part(images["features"], y, 2 * y + drawn), [rest[kept], validation, test], 384)

    return draw


def _reviews(options: Namespace) -> tuple[Part, list[np.ndarray]]:
    """All reviews, with the edited ones in the odd groups, and the rows of the three published parts."""
    reviews = pretrained_features.cached(pretrained_features.imdb, options.data / "text", options.cache)
    y = reviews["positive"].astype(int)
    rows = [np.flatnonzero(reviews["part"] == part) for part in ("train", "dev", "test")]
    return Part(reviews["features"], y, 2 * y + reviews["edited"]), rows


def all_reviews(options: Namespace) -> Split:
    """For timing only: the test rows are trained on too."""
    reviews, (train, validation, test) = _reviews(options)
    return _split(reviews, [np.append(train, test), validation, test])


def _imdb(options: Namespace) -> Task:
    """The published parts are kept, since they hold each review and its edit together."""
    reviews, (train, validation, test) = _reviews(options)

    def draw(random: np.random.Generator) -> Split:
        kept = (reviews.groups[train] % 2 == 0) | (random.random(len(train)) < 0.1)
        return _split(reviews, [train[kept], validation, test])

    return draw


def _people(frame: pd.DataFrame, male: pd.Series, white: pd.Series) -> Task:
    """3,000 training and 3,000 validation rows, in groups of label by sex by white or not."""
    y = frame.y.to_numpy(int)
    groups = 4 * y + 2 * male.to_numpy() + white.to_numpy()

    def draw(random: np.random.Generator) -> Split:
        rows = np.split(random.permutation(len(y)), [3000, 6000])
        X = shift_data.features(frame, np.isin(np.arange(len(y)), rows[0]))
        return _split(Part(X, y, groups), rows)

    return draw


def _adult(options: Namespace) -> Task:
    frame = pd.read_csv(options.data / "adult-train.csv", header=None, skipinitialspace=True)
    frame = frame.assign(y=frame.pop(14) == ">50K", domain="")
    return _people(frame, male=frame[9] == "Male", white=frame[8] == "White")


def _census(options: Namespace) -> Task:
    frame = pd.read_csv(options.data / "shift" / "acs.csv").query("domain == 'national2018'")
    return _people(frame, male=frame.SEX == "c1", white=frame.RAC1P == "c1")


def _garments(options: Namespace) -> Task:
    """Shirts against four other garments of unequal numbers, at 14×14 pixels. A group is a garment."""
    images, labels = fashion_data.read(options.fashion, "train", 60_000).tensors
    chosen = np.isin(labels.numpy(), list(GARMENTS))
    X, kinds = avg_pool2d(images[torch.from_numpy(chosen)], 2).flatten(1).numpy(), labels.numpy()[chosen]

    def draw(random: np.random.Generator) -> Split:
        parts = [
            np.split(random.permutation(np.flatnonzero(kinds == kind))[: size + 1100], [size, size + 100])
            for kind, size in GARMENTS.items()
        ]
        rows = [np.concatenate(part) for part in zip(*parts, strict=True)]
        return _split(Part(X, (kinds == SHIRT).astype(int), kinds), rows)

    return draw


def generated(random: np.random.Generator, size: int = 80, features: int = 3) -> Split:
    """Three parts of `size` rows. The second feature shows an attribute that mostly agrees with the label."""
    y = random.integers(2, size=3 * size)
    attribute = y ^ (np.arange(3 * size) % 5 == 0)
    X = random.normal(size=(3 * size, features))
    X[:, :2] += 2 * np.column_stack([y, attribute])
    return _split(Part(X, y, 2 * y + attribute), np.split(np.arange(3 * size), 3))


TASKS: dict[str, Callable[[Namespace], Task]] = {
    "PACS": partial(_pacs, classes=2),
    "PACS, 4 classes": partial(_pacs, classes=4),
    "IMDb": _imdb,
    "Adult": _adult,
    "Census": _census,
    "Garments": _garments,
}
