"""The texture classification problem, from images or from a table of their features."""

from pathlib import Path

import torch
from torch import Tensor

from . import columns
from .base import DataError, DataPath, Examples
from .cooccurrence import image_features
from .images import SUFFIXES, list_images
from .locate import existing
from .table import read_table

TRAINING_PATCHES = 10
PATCHES = 30
_TABLE = "texture.csv"


def texture(path: DataPath = None, seed: int = 0) -> tuple[Examples, Examples]:
    """Return the training and test sets: 10 and 20 patches of each image, image by image.

    Inputs are 16 co-occurrence features, standardised with the training set's mean and
    deviation. Targets are one-hot, with one class an image.

    ``path`` is a folder of images, a table like ``datasets/texture.csv``, or a folder that holds
    ``brodatz/`` or that table. None reads the shipped table. ``seed`` picks the training patches
    among each image's 30 and, given images, where the patches lie.
    """
    features = _features(existing(path, _TABLE), seed)
    generator = torch.Generator().manual_seed(seed)
    shuffled = torch.stack(
        [image[torch.randperm(PATCHES, generator=generator)] for image in features]
    )
    train, test = shuffled[:, :TRAINING_PATCHES], shuffled[:, TRAINING_PATCHES:]
    mean, deviation = train.mean((0, 1)), train.std((0, 1), correction=0)
    # A feature that is constant up to rounding stays near zero instead of becoming noise.
    deviation[deviation <= 1e-12 * mean.abs()] = 1.0
    return _examples((train - mean) / deviation), _examples((test - mean) / deviation)


def _features(path: Path, seed: int) -> Tensor:
    if not path.is_dir():
        return _table_features(path)
    files = list_images(path / "brodatz" if (path / "brodatz").is_dir() else path)
    if len(files) >= 2:
        return image_features(files, PATCHES, seed)
    if (path / _TABLE).is_file():
        return _table_features(path / _TABLE)
    raise DataError(
        f"{path}: expected {_TABLE} or at least 2 images ({', '.join(SUFFIXES)}), "
        f"found {len(files)}"
    )


def _table_features(path: Path) -> Tensor:
    if path.suffix.lower() in SUFFIXES:
        raise DataError(f"{path}: each image is one class, so name the folder that holds them")
    table, places = read_table(path, columns.TEXTURE)
    values = table.numbers(places[:-1])
    images: dict[str, list[int]] = {}
    for i, row in enumerate(table.rows):
        images.setdefault(table.cell(row, places[-1]).casefold(), []).append(i)
    for name, rows in sorted(images.items(), key=lambda item: len(item[1])):
        if len(rows) != PATCHES:
            problem = f"expected {PATCHES} rows of image {name!r}, found {len(rows)}"
            raise table.error(table.rows[rows[0]], places[-1], problem)
    table.require_rows(2 * PATCHES, or_more=True)
    return torch.stack([values[rows] for rows in images.values()])


def _examples(features: Tensor) -> Examples:
    images, patches, _ = features.shape
    targets = torch.eye(images, dtype=torch.float64).repeat_interleave(patches, dim=0)
    return Examples(features.flatten(0, 1), targets)
