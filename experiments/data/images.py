"""Read a folder of images as 8-bit grey and cut patches from them."""

import re
from pathlib import Path

import torch
from torch import Tensor

from .base import DataError

PATCH_SIDE = 128
SUFFIXES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")


def list_images(folder: Path) -> list[Path]:
    """Return a folder's images, without hidden files, in natural order: D9 before D12."""
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and not file.name.startswith(".")
    ]
    return sorted(files, key=_natural_order)


def read_grey(path: Path) -> Tensor:
    """Return an upright image as uint8 [height, width], whatever its colours and depth."""
    # Pillow decodes for torchvision, whose own decoders are deprecated from version 0.29.
    from PIL import Image, ImageOps
    from torchvision.transforms.v2.functional import pil_to_tensor

    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
            # Pillow's own conversion would clip 16-bit grey at 255 instead of scaling it.
            deep = image.mode.startswith("I")
            converted = image.convert("I") if deep else image.convert("RGBA").convert("L")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(f"{path}: cannot be read as an image ({error})") from error
    pixels: Tensor = pil_to_tensor(converted)[0]
    if image.mode == "F" or pixels.min() < 0 or int(pixels.max()) >= 2**16:
        raise DataError(f"{path}: the pixels are not unsigned 8-bit or 16-bit integers")
    return (pixels >> 8).to(torch.uint8) if deep else pixels


def random_patches(path: Path, count: int, generator: torch.Generator) -> Tensor:
    """Return ``count`` patches of an image, [count, 128, 128]. They may overlap."""
    from torchvision.transforms.v2.functional import crop

    image = read_grey(path)
    height, width = image.shape
    if min(height, width) < PATCH_SIDE:
        raise DataError(
            f"{path}: the image is {width} x {height} pixels, "
            f"too small for a patch of {PATCH_SIDE} x {PATCH_SIDE}"
        )
    tops, lefts = (
        torch.randint(side - PATCH_SIDE + 1, (count,), generator=generator).tolist()
        for side in (height, width)
    )
    corners = zip(tops, lefts, strict=True)
    return torch.stack([crop(image, top, left, PATCH_SIDE, PATCH_SIDE) for top, left in corners])


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", path.stem.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name
