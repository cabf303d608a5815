"""Haralick's co-occurrence statistics of grey images."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .base import DataError
from .columns import DEGREES
from .images import random_patches

# With 256 levels a patch would have four times fewer pixel pairs than its matrix has cells.
LEVELS = 32
# scikit-image's names for columns.STATISTICS, in that order.
_PROPERTIES = ("ASM", "contrast", "correlation", "homogeneity")


def statistics(patch: Tensor) -> Tensor:
    """Return the 16 features of a uint8 patch: each statistic at each angle in turn."""
    import skimage.feature

    feature: Any = skimage.feature  # these functions have no annotations

    # scikit-image turns clockwise, as rows count downwards; Haralick turns the other way.
    angles = [-math.radians(angle) for angle in DEGREES]
    levels = (patch // (256 // LEVELS)).numpy()
    matrices = feature.graycomatrix(levels, [1], angles, LEVELS, symmetric=True, normed=True)
    values = [feature.graycoprops(matrices, name)[0] for name in _PROPERTIES]
    return torch.cat([torch.from_numpy(value) for value in values])


def image_features(files: Sequence[Path], patches: int, seed: int) -> Tensor:
    """Return the features of random patches of each image, [images, patches, 16]."""
    generator = torch.Generator().manual_seed(seed)
    features = []
    for file in files:
        cut = random_patches(file, patches, generator)
        if cut.min() // (256 // LEVELS) == cut.max() // (256 // LEVELS):
            raise DataError(
                f"{file}: the patches fall in one of the {LEVELS} grey levels and show no "
                "texture; stretch the image's contrast"
            )
        features.append(torch.stack([statistics(patch) for patch in cut]))
    return torch.stack(features)
