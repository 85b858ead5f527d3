"""Decodes image files to 8-bit pixels of one size, upright and with their contrast."""

import functools
import importlib.util
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps, UnidentifiedImageError

from qadmm.errors import QadmmError

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF", "HEIF", "JPEG2000", "QOI", "TGA")
"""Pillow knows more, but some are no pictures, and for EPS it would start another program."""
_SIXTEEN_BIT_COLOUR = re.compile(r"RGB[AX]?;16[BLN]")


@functools.cache
def formats() -> list[str]:
    """The formats that are read here. Pillow leaves HEIF, which iPhones write, to a plug-in."""
    if importlib.util.find_spec("pillow_heif"):
        importlib.import_module("pillow_heif").register_heif_opener()
    Image.init()
    return [name for name in _FORMATS if name in Image.OPEN]


@functools.cache
def _suffixes() -> set[str]:
    readable = [*formats(), "MPO"]
    return {suffix for suffix, name in Image.registered_extensions().items() if name in readable}


def is_image(file: Path) -> bool:
    """Whether a file is named like an image that can be read, or else starts like one."""
    if file.suffix.lower() in _suffixes():
        return True
    if not file.is_file():
        return False
    try:
        with Image.open(file, formats=[name for name in formats() if name != "TGA"]):  # TGA has no signature
            return True
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return False


@contextmanager
def opened(file: Path) -> Iterator[ImageFile.ImageFile]:
    try:
        # Given a path, Pillow maps an uncompressed TIFF into memory, and then scrambles one that lies on its side.
        with file.open("rb") as stream, Image.open(stream, formats=formats()) as image:
            yield image
    except (MemoryError, QadmmError):
        raise
    except UnidentifiedImageError as error:
        raise QadmmError(
            f"Cannot read the image {file}: it is damaged, or in none of {', '.join(formats())}."
        ) from error
    except Exception as error:  # a damaged file can fail anywhere in Pillow's readers
        raise QadmmError(f"Cannot read the image {file}: {error}") from error


def spread(files: Sequence[Path]) -> Sequence[Path]:
    """About 200 of the files, from all classes."""
    return files[:: max(1, len(files) // 200)]


def usual_size(files: Sequence[Path]) -> tuple[int, int]:
    """The commonest height and width among a spread of the files, once they are upright."""
    sizes: Counter[tuple[int, int]] = Counter()
    for file in spread(files):
        with opened(file) as image:
            on_its_side = image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
            turned_already = image.format == "TIFF"
            sizes[image.size if on_its_side and not turned_already else (image.height, image.width)] += 1
    return sizes.most_common(1)[0][0]


def deep_values(file: Path, image: Image.Image) -> np.ndarray | None:
    """The upright values of a file that has just been opened, if it has more than 8 bits a channel."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(ImageOps.exif_transpose(image))
    tiles = getattr(image, "tile", None) or []
    layout = tiles[0][3] if tiles else None
    if not _SIXTEEN_BIT_COLOUR.fullmatch(str(layout[0] if isinstance(layout, tuple) and layout else layout)):
        return None
    # Pillow keeps only the high byte of 16-bit colour. Told that the byte order is the other one, it gives the low.
    with opened(file) as again:
        again.tile = [tile._replace(args=_other_byte_order(tile.args)) for tile in again.tile]
        high, low = (np.asarray(ImageOps.exif_transpose(half))[..., :3].astype(np.uint16) for half in (image, again))
    return high << 8 | low


def number_kind(values: np.ndarray) -> str:
    return "float" if values.dtype.kind == "f" else "integer"


def _other_byte_order(layout: str | tuple[object, ...] | None) -> str | tuple[object, ...]:
    if isinstance(layout, tuple):
        return (_other_byte_order(str(layout[0])), *layout[1:])
    return str(layout)[:-1] + ("L" if str(layout).endswith("B") else "B")


@dataclass(frozen=True)
class ImageReader:
    """Scales each image to cover `size`, or more with `resize`, and cuts it at the centre."""

    size: tuple[int, int]
    """Height and width."""
    channels: int
    resize: int | None = None
    """The length that the shorter side is scaled to."""
    interpolation: str = "bilinear"
    stretch: bool = False
    """Whether both sides are scaled on their own, whatever the image's proportions."""
    ranges: dict[str, list[float]] = field(default_factory=dict)
    """The values for black and white in files with more than 8 bits, by `number_kind`."""

    def read(self, file: Path) -> np.ndarray:
        """uint8 [channels, height, width]."""
        with opened(file) as stored:
            image = self._in_eight_bits(file, stored).convert("RGB" if self.channels == 3 else "L")
        return np.atleast_3d(np.asarray(self._scaled(image))).transpose(2, 0, 1)

    def _scaled(self, image: Image.Image) -> Image.Image:
        (height, width), method = self.size, Image.Resampling[self.interpolation.upper()]
        if not self.resize and not self.stretch:
            return image if image.size == (width, height) else ImageOps.fit(image, (width, height), method)
        whole = self._before_the_cut(*image.size)
        left, top = round((whole[0] - width) / 2), round((whole[1] - height) / 2)
        box = np.array([left, top, left + width, top + height]) * np.tile(image.size, 2) / np.tile(whole, 2)
        return image.resize((width, height), method, tuple(box))

    def _before_the_cut(self, width: int, height: int) -> tuple[int, int]:
        """The width and height that an image is scaled to, rounded as by torchvision's Resize."""
        shorter, side = min(width, height), float(self.resize or 0)
        if self.stretch:
            width = height = shorter
        else:
            side = max(side, shorter * self.size[0] / height, shorter * self.size[1] / width)
        return max(self.size[1], int(side * width / shorter)), max(self.size[0], int(side * height / shorter))

    def _in_eight_bits(self, file: Path, stored: Image.Image) -> Image.Image:
        if (values := deep_values(file, stored)) is not None:
            black, white = self.ranges[number_kind(values)]
            levels = np.nan_to_num((values.astype(np.float64) - black) * (255 / (white - black)))
            return Image.fromarray(levels.clip(0, 255).round().astype(np.uint8))
        image = ImageOps.exif_transpose(stored)
        return _without_alpha(image.convert("RGBA")) if image.has_transparency_data else image


def _without_alpha(image: Image.Image) -> Image.Image:
    """Leave the alpha channel to be dropped, as torchvision does, unless the picture is drawn in it.

    That is so if most of the opaque part has the colour of the clear part. It is then laid on white, or on black if
    that colour is light.
    """
    pixels = np.asarray(image)
    colours, alpha = pixels[..., :3], pixels[..., 3]
    opaque = alpha > (int(alpha.min()) + int(alpha.max())) / 2
    if not opaque.any():
        return image
    hidden = colours[~opaque].mean(0)
    if (np.abs(colours[opaque] - hidden).max(1) < 32).mean() < 0.5:
        return image
    return Image.alpha_composite(Image.new("RGBA", image.size, "white" if hidden.mean() < 128 else "black"), image)
