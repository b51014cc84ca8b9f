"""Reading single pictures and folders of them.

Pillow decodes and torchvision converts: ``torchvision.io``'s own codecs are deprecated.
"""

import re
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np
import torch
from PIL import Image, ImageFile, ImageOps
from torch import Tensor

from rbtorch._files import PICTURE_SUFFIXES
from rbtorch.video._arguments import MAX_PIXELS, check_size
from rbtorch.video._info import DEFAULT_FPS, Frame, Info

_EXIF_ORIENTATION = 0x0112


class Pictures:
    """Reads a picture, or those of a folder in natural order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = (
            sorted(filter(_is_frame, path.iterdir()), key=_natural) if path.is_dir() else [path]
        )
        if not self.files:
            kinds = ", ".join(sorted(PICTURE_SUFFIXES))
            raise ValueError(f"{path}: no video; the folder holds no pictures ({kinds})")

    def probe(self) -> Info:
        pixels = _load(self.files[0])
        return Info(
            height=pixels.shape[1],
            width=pixels.shape[2],
            estimated_frames=len(self.files),
            bit_depth=8 * pixels.element_size(),
        )

    def count(self, stop: int) -> int:
        return min(len(self.files), stop)

    def frames(self, start: int, stop: int | None) -> Generator[Frame, None, None]:
        for index, file in enumerate(self.files[start:stop], start):
            pixels = _load(file)
            size = f"{pixels.shape[2]}x{pixels.shape[1]}"
            if index == start:
                first_size = size
            elif size != first_size:
                raise ValueError(f"{file}: the frame size changes from {first_size} to {size}")
            yield Frame(pixels, index / DEFAULT_FPS)


def is_animation(path: Path) -> bool:
    with _open(path) as image:
        return image.format in ("GIF", "PNG", "WEBP") and getattr(image, "is_animated", False)


def _is_frame(path: Path) -> bool:
    hidden = path.name.startswith(".")  # such as the ._name.png that macOS leaves
    return not hidden and path.suffix.lower() in PICTURE_SUFFIXES and not path.is_dir()


def _natural(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


@contextmanager
def _open(path: Path) -> Iterator[ImageFile.ImageFile]:
    formats = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "PPM", "GIF")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            with Image.open(file, formats=formats) as image:
                check_size(path, image.height, image.width)
                yield image
        except Image.DecompressionBombError as error:
            raise ValueError(f"{path}: past the limit of {MAX_PIXELS:,} pixels") from error
        except Image.UnidentifiedImageError as error:
            raise ValueError(f"{path}: not a picture or a video") from error
        except (OSError, SyntaxError, av.FFmpegError) as error:
            raise ValueError(f"{path}: the picture is damaged or truncated ({error})") from error


def _load(path: Path) -> Tensor:
    from torchvision.transforms.functional import pil_to_tensor

    with _open(path) as image:
        if image.mode in ("I", "F") or ";16" in f"{image.mode}{image.tile}":
            return _load_deep(path, image.getexif().get(_EXIF_ORIENTATION, 1))
        upright = ImageOps.exif_transpose(image)
        if upright.mode == "P":  # straight to RGB, Pillow warns of a palette's transparency
            upright = upright.convert("RGBA")
        return pil_to_tensor(upright.convert("RGB"))


def _load_deep(path: Path, orientation: int) -> Tensor:
    """Pillow would cut 16-bit colour to 8 bits."""
    from rbtorch.video._container import open_input

    with open_input(path) as container:
        pixels = next(container.decode(video=0)).to_ndarray(format="rgb48le")
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(orientation, ())
    return torch.from_numpy(np.flip(pixels, flips).copy()).permute(2, 0, 1)
