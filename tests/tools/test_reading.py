"""Image files as users have them."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageOps

from torchiqa import create, read_image

RGB = skimage.data.astronaut()[100:148, 200:264] // 64 * 85
DEEP = np.random.default_rng(0).integers(0, 65536, (9, 11, 3), np.uint16)


def chunk(kind, content):
    return (
        struct.pack(">I", len(content))
        + kind
        + content
        + struct.pack(">I", zlib.crc32(kind + content))
    )


def png(width, height, rows, interlaced):
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, interlaced))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def tiff_bytes(samples):
    tifffile.imwrite(file := io.BytesIO(), samples)
    return file.getvalue()


def interlaced(path):
    passes = (
        (0, 0, 8, 8),
        (0, 4, 8, 8),
        (4, 0, 8, 4),
        (0, 2, 4, 4),
        (2, 0, 4, 2),
        (0, 1, 2, 2),
        (1, 0, 2, 1),
    )
    rows = b"".join(b"\0" + row.tobytes() for i, j, a, b in passes for row in RGB[i::a, j::b])
    path.write_bytes(png(64, 48, rows, 1))


def saved(mode="RGB", **options):
    return lambda path: (
        Image.fromarray(RGB).convert(mode, palette=Image.Palette.ADAPTIVE).save(path, **options)
    )


WRITERS = {
    **{f"plain.{kind}": saved() for kind in ("png", "bmp", "tif", "ppm")},
    "palette.png": saved("P"),
    "opaque.png": saved("RGBA"),
    "lossless.webp": saved(lossless=True),
    "lzw.tiff": saved(compression="tiff_lzw"),
    "misnamed.jpg": saved(format="PNG"),
    "interlaced.png": interlaced,
    "deep.png": lambda path: path.write_bytes(imagecodecs.png_encode(RGB.astype(np.uint16) * 257)),
    "deep.tif": lambda path: tifffile.imwrite(path, RGB.astype(np.uint16) * 257, byteorder=">"),
    "float.tif": lambda path: tifffile.imwrite(
        path, RGB.astype(np.float32) / 255, photometric="rgb"
    ),
    "planar.tif": lambda path: tifffile.imwrite(
        path, RGB.transpose(2, 0, 1) * np.uint16(257), photometric="rgb", planarconfig="separate"
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_picture(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert create("psnr")(read_image(tmp_path / name), torch.from_numpy(RGB).permute(2, 0, 1)) > 130


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", ["png", "tif", "ppm"])
def test_sixteen_bits_are_kept(kind, channels, tmp_path):
    samples, path = np.ascontiguousarray(DEEP[..., :channels].squeeze()), tmp_path / f"deep.{kind}"
    if kind == "ppm":
        path.write_bytes(
            b"P%d 11 9 65535\n" % (5 + channels // 3) + samples.astype(">u2").tobytes()
        )
    else:
        path.write_bytes((imagecodecs.png_encode if kind == "png" else tiff_bytes)(samples))
    np.testing.assert_array_equal(read_image(path).permute(1, 2, 0), DEEP[..., :channels])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["jpg", "png", "tif"])
def test_exif_rotation_is_applied_once(kind, orientation, tmp_path):
    exif, path = Image.Exif(), tmp_path / f"turned.{kind}"
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(path, exif=exif)
    with Image.open(path) as image:
        np.testing.assert_array_equal(
            read_image(path).permute(1, 2, 0), ImageOps.exif_transpose(image)
        )


def test_cmyk_is_converted(tmp_path):
    saved("CMYK", quality=100)(tmp_path / "print.jpg")
    assert (
        np.abs(read_image(tmp_path / "print.jpg").permute(1, 2, 0).numpy() - RGB.astype(int)).max()
        < 4
    )


def test_transparency_and_frames_get_a_rule_and_a_notice(tmp_path):
    Image.new("RGBA", (4, 4), (0, 0, 0, 51)).save(tmp_path / "glass.png")
    with pytest.warns(UserWarning, match="shown on white"):
        assert (read_image(tmp_path / "glass.png") == 204).all()
    frames = [Image.new("L", (4, 4), level) for level in (7, 99)]
    frames[0].save(tmp_path / "film.tif", save_all=True, append_images=frames[1:])
    with pytest.warns(UserWarning, match="2 frames"):
        assert (read_image(tmp_path / "film.tif") == 7).all()


@pytest.mark.parametrize("name", [*WRITERS, "photo.jpg", "progressive.jpg"])
def test_a_cut_file_is_an_error(name, tmp_path):
    path = tmp_path / name
    WRITERS.get(name, saved(quality=95, progressive="prog" in name))(path)
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) * 2 // 3], whole[: len(whole) * 2 // 3] + b"\xff\xd9"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=name):
            read_image(path)


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    (tmp_path / "huge.png").write_bytes(png(20_000, 20_000, b"", 0))
    with pytest.raises(ValueError, match=r"above the limit.*--max-pixels"):
        read_image(tmp_path / "huge.png")
    with pytest.raises(Image.DecompressionBombError):  # Pillow's own limit is back in force.
        Image.open(io.BytesIO(png(20_000, 20_000, b"", 0)))
