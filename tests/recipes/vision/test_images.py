"""The pixels that reach the model."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image
from torchvision.transforms import functional

from qadmm.recipes.vision.contrast import find_ranges
from qadmm.recipes.vision.images import ImageReader, usual_size

RAMP = np.arange(256).reshape(16, 16)


def levels(*files, given=None):
    files = list(map(Path, files))
    reader = ImageReader((16, 16), 3, ranges=find_ranges(files, given))
    return [reader.read(file)[0].astype(int) for file in files]


@pytest.mark.parametrize(
    ("suffix", "dtype", "black", "white"),
    [
        *(("png", "u2", 0, 2**bits - 1) for bits in (8, 10, 12, 16)),
        ("pgm", "u2", 0, 4095),
        ("tif", ">u2", 0, 16383),
        ("tif", "i4", -1024, 3071),
        ("tif", "f4", 0, 1),
        ("tif", "f4", 0, 255),
        ("tif", "f4", 0, 0.003),
        ("tif", "f4", -1, 1),
    ],
)
def test_deep_images_keep_their_contrast_and_their_differences(suffix, dtype, black, white):
    for name, values in (("light", RAMP), ("dark", RAMP // 2)):
        Image.fromarray((black + values / 255 * (white - black)).astype(dtype)).save(f"{name}.{suffix}")
    light, dark = levels(f"light.{suffix}", f"dark.{suffix}")
    assert np.abs(light - RAMP).max() <= 1 and np.abs(dark - RAMP // 2).max() <= 1


def test_twelve_bit_colour():
    """Pillow writes no such file, so this is the PNG format by hand."""

    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    rows = b"".join(b"\0" + row.tobytes() for row in np.dstack([RAMP * 16, RAMP, RAMP]).astype(">u2"))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 16, 16, 16, 2, 0, 0, 0))
    Path("x.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b""))
    assert np.abs(levels("x.png")[0] - RAMP).max() <= 1


def test_a_narrow_band_is_named_and_can_be_spread(capsys):
    Image.fromarray((29000 + RAMP).astype("u2")).save("x.png")
    levels("x.png")
    assert "from 29000 to 29255" in capsys.readouterr().err
    assert np.array_equal(levels("x.png", given=[29000, 29255])[0], RAMP)


def test_alpha_is_dropped_unless_the_picture_is_drawn_in_it():
    cases = {"black": (0 * RAMP, RAMP), "white": (0 * RAMP + 255, RAMP), "photo": (RAMP, RAMP.T // 128 * 255)}
    for name, channels in cases.items():
        Image.fromarray(np.dstack(channels).astype("u1")).save(f"{name}.png")
    assert np.array_equal(levels("black.png", "white.png", "photo.png"), [255 - RAMP, RAMP, RAMP])


@pytest.mark.parametrize(
    ("suffix", "mode"), [("jpg", "L"), ("png", "L"), ("png", "I;16"), ("tif", "L"), ("webp", "RGB"), ("avif", "RGB")]
)
def test_a_photo_on_its_side_is_turned_upright(suffix, mode):
    upright = np.zeros((32, 16), "u1")
    upright[:16, :8] = 255
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(np.rot90(upright)).convert(mode).save(file := Path(f"x.{suffix}"), exif=exif)
    assert usual_size([file]) == (32, 16)
    pixels = ImageReader((32, 16), 1, ranges=find_ranges([file], None)).read(file)[0]
    assert np.abs(pixels - upright.astype(int)).mean() < 4


@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic"])
@pytest.mark.parametrize(("stored", "size"), [((50, 37), (24, 24)), ((33, 90), (24, 24)), ((40, 99), (24, 48))])
def test_scaling_and_cutting_agree_with_torchvision(interpolation, stored, size):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (*stored, 3), np.uint8))
    image.save("x.png")
    scaled = functional.resize(image, [27], functional.InterpolationMode(interpolation))
    expected = functional.pil_to_tensor(functional.center_crop(scaled, list(size))).numpy().astype(int)
    assert np.abs(ImageReader(size, 3, 27, interpolation).read(Path("x.png")) - expected).max() <= 2
