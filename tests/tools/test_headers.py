"""One picture in every form that a header can describe: the same pixels, or a named refusal."""

import io
import struct
import sys
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from tests.tools.test_reading import chunk, tiff_bytes
from torchiqa import read_image
from torchiqa.io.images import ImageError

# The inverse of each EXIF orientation.
STORED = {
    1: lambda a: a,
    2: lambda a: a[:, ::-1],
    3: lambda a: a[::-1, ::-1],
    4: lambda a: a[::-1],
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a),
    8: lambda a: np.rot90(a, -1),
    7: lambda a: a[::-1, ::-1].swapaxes(0, 1),
}


class Picture:
    """Random samples of some depth, and what a viewer shows of them on white, from 0 to 1."""

    def __init__(self, choose, depths, extras=("none", "alpha"), colors=(1, 3)):
        self.choose, self.depth = choose, choose(depths)
        self.colors, self.extra = choose(colors), choose(extras)
        self.peak = 1.0 if self.depth == "float" else 2**self.depth - 1
        shape = (choose(range(5, 24)), choose(range(24, 40)), self.colors + 1)
        samples = np.random.default_rng(choose(range(99))).random(shape) * self.peak
        samples = samples.astype("f4") if self.depth == "float" else samples.round()
        if self.extra == "premultiplied":
            samples[..., :-1] = np.minimum(samples[..., :-1], samples[..., -1:])
        color, last = samples[..., :-1] / self.peak, samples[..., -1:] / self.peak
        over = {"alpha": color * last + 1 - last, "premultiplied": color + 1 - last}
        self.shown = over.get(self.extra, color)
        kind = "f4" if self.depth == "float" else "u1" if self.depth <= 8 else "u2"
        self.samples = np.ascontiguousarray(
            samples[..., : self.colors + (self.extra != "none")], kind
        )

    def turned(self):
        orientation = self.choose(list(STORED))
        return np.ascontiguousarray(STORED[orientation](self.samples)), orientation


def exif(orientation):
    tags = Image.Exif()
    tags[0x0112] = orientation
    return tags


def tiff(choose):
    picture = Picture(choose, [8, 16, "float"], ["none", "alpha", "premultiplied", "infrared"])
    (samples, orientation), file = picture.turned(), io.BytesIO()
    model = choose(["rgb", "separated"] if picture.colors == 3 else ["minisblack", "miniswhite"])
    if picture.extra == "premultiplied":
        model = "rgb" if picture.colors == 3 else "minisblack"
    if model in ("miniswhite", "separated"):
        samples = samples.copy()
        samples[..., : picture.colors] = picture.peak - samples[..., : picture.colors]
    if model == "separated":
        samples = np.insert(samples, 3, 0, 2)
    planar = samples.shape[2] > 1 and choose([False, True])
    kinds = {"none": [], "infrared": [0], "premultiplied": [1], "alpha": [2]}[picture.extra]
    tifffile.imwrite(
        file, np.moveaxis(samples, 2, 0) if planar else samples.squeeze(), photometric=model,
        planarconfig="separate" if planar else None, extrasamples=kinds, byteorder=choose("<>"),
        compression=choose([None, "lzw", "zlib"]), extratags=[(274, "H", 1, orientation)],
    )  # fmt: skip
    return picture, file.getvalue()


def packed_tiff(choose):
    picture, file = Picture(choose, [1, 2, 4, 10, 12, 14], ["none"], [1]), io.BytesIO()
    samples, table = picture.samples[..., 0], None
    if picture.depth < 8 and choose([False, True]):
        samples = picture.peak - samples
        table = np.tile(np.linspace(65535, 0, picture.peak + 1).round().astype("u2"), (3, 1))
    height, width = samples.shape
    bits = np.unpackbits(samples.astype(">u2")[..., None].view("u1"), 2)[..., -picture.depth :]
    strip = np.packbits(bits.reshape(height, -1), 1).tobytes()
    colors = b"" if table is None else table.astype("<u2").tobytes()
    tags = {256: width, 257: height, 258: picture.depth, 259: 1, 262: 3 if colors else 1, 273: 8}
    tags |= {277: 1, 278: height, 279: len(strip)}
    entries = [struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items()]
    entries += [struct.pack("<HHII", 320, 3, len(colors) // 2, 8 + len(strip))] * bool(colors)
    file.write(b"II*\0" + struct.pack("<I", 8 + len(strip + colors)) + strip + colors)
    return picture, file.getvalue() + struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)


def png(choose):
    packed = choose([False, True])
    picture = Picture(choose, [1, 2, 4], ["none"], [1]) if packed else Picture(choose, [8, 16])
    samples, orientation = picture.turned()
    bits = np.unpackbits(samples.astype(">u2")[..., None].view("u1"), 3)[..., -picture.depth :]
    rows = np.packbits(bits.reshape(len(bits), -1), 1)
    kind = 2 * (picture.colors == 3) + 4 * (picture.extra == "alpha")
    parts = [(b"IHDR", struct.pack(">IIBB3x", *samples.shape[1::-1], picture.depth, kind))]
    if picture.extra == "none" and choose([False, True]):  # One colour is transparent.
        key = picture.samples[0, 0]
        parts.append((b"tRNS", key.astype(">u2").tobytes()))
        picture.shown[(picture.samples == key).all(2)] = 1
    parts += [(b"eXIf", exif(orientation).tobytes()[6:])]
    parts += [(b"IDAT", zlib.compress(np.insert(rows, 0, 0, 1).tobytes())), (b"IEND", b"")]
    return picture, b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts)


def jpeg2000(choose):
    picture = Picture(choose, [4, 8, 10, 12, 16])
    options = {"codecformat": choose(["jp2", "j2k"]), "bitspersample": picture.depth}
    return picture, imagecodecs.jpeg2k_encode(picture.samples, reversible=True, **options)


def avif(choose):
    picture = Picture(choose, [8, 10, 12])
    options = {"level": 100, "speed": 10, "bitspersample": picture.depth}
    return picture, imagecodecs.avif_encode(picture.samples, **options)


def jpeg_xl(choose):
    picture = Picture(choose, [8, 10, 12, 16, "float"])
    depth = None if picture.depth == "float" else picture.depth
    options = {"bitspersample": depth, "usecontainer": choose([False, True]), "effort": 1}
    return picture, imagecodecs.jpegxl_encode(picture.samples, lossless=True, **options)


def webp(choose):
    picture, file = Picture(choose, [8], colors=[3]), io.BytesIO()
    samples, orientation = picture.turned()
    Image.fromarray(samples).save(file, "webp", lossless=True, exif=exif(orientation))
    return picture, file.getvalue()


def netpbm(choose):
    picture = Picture(choose, [1, 4, 8, 10, 16])
    samples, peak, (height, width, bands) = picture.samples, picture.peak, picture.samples.shape
    raw = samples.astype(">u2" if peak > 255 else "u1").tobytes()
    form = "pam" if picture.extra == "alpha" else choose(["raw", "text", "pam"])
    if form == "pam":
        kind = ("RGB" if bands > 2 else "GRAYSCALE") + "_ALPHA" * (picture.extra == "alpha")
        head = f"P7\nWIDTH {width}\nHEIGHT {height}\nDEPTH {bands}\nMAXVAL {peak}\nTUPLTYPE {kind}"
        return picture, f"{head}\nENDHDR\n".encode() + raw
    kind = 3 if bands == 3 else 1 if peak == 1 else 2
    if kind == 1:
        samples, peak = 1 - samples, ""
        raw = np.packbits(samples[..., 0], 1).tobytes()
    head = f"P{kind + 3 * (form == 'raw')}\n# A comment.\n{width} {height} {peak}".strip() + "\n"
    return picture, head.encode() + (
        raw if form == "raw" else " ".join(map(str, samples.flat)).encode()
    )


def pfm(choose):
    picture, order = Picture(choose, ["float"], ["none"]), choose("<>")
    height, width, bands = picture.samples.shape
    head = f"P{'F' if bands == 3 else 'f'}\n{width} {height}\n{-1.0 if order == '<' else 1.0}\n"
    return picture, head.encode() + picture.samples[::-1].astype(order + "f4").tobytes()


def npy(choose):
    picture, file = Picture(choose, [8, 16, "float"], ["none"]), io.BytesIO()
    samples = picture.samples.astype(picture.samples.dtype.newbyteorder(choose("<>")))
    planes = samples.transpose(2, 0, 1)
    np.save(file, [samples, samples.squeeze(), planes, planes[None]][choose(range(4))])
    return picture, file.getvalue()


@pytest.mark.parametrize(
    "write", [tiff, packed_tiff, png, jpeg2000, avif, jpeg_xl, webp, netpbm, pfm, npy]
)
@pytest.mark.parametrize("round", range(3))
@given(st.randoms(use_true_random=True))
def test_each_form_gives_the_picture(tmp_path_factory, write, round, dice):
    picture, data = write(lambda options: [dice.choice(options) for _ in range(round + 1)][-1])
    (path := tmp_path_factory.getbasetemp() / "picture").write_bytes(data)
    with warnings.catch_warnings(action="ignore"):
        found = read_image(path).permute(1, 2, 0).numpy()
    peak = 1 if found.dtype.kind == "f" else np.iinfo(found.dtype).max
    assert found.dtype.itemsize >= picture.samples.dtype.itemsize
    assert found.shape[:2] == picture.shown.shape[:2]
    # Stretching the depth rounds once, and compositing once more.
    error = np.abs(found / peak - picture.shown).max()
    assert error <= 1e-6 + (peak > 1) * (1.51 if "a" in picture.extra[0] else 0.51) / peak


def test_twelve_bits_in_avif_equal_the_same_in_png(tmp_path):
    samples = np.random.default_rng(0).integers(0, 4096, (16, 24, 3), np.uint16)
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(samples, 100, bitspersample=12))
    expected = (samples * (65535 / 4095)).round()
    np.testing.assert_array_equal(read_image(tmp_path / "a.avif").permute(1, 2, 0), expected)


@pytest.mark.parametrize("kind", ["hdr", "exr", "heic", "qoi"])
def test_further_formats_are_read(kind, tmp_path):
    levels = np.random.default_rng(0).integers(128, 256, (32, 48, 3), np.uint8)
    path, expected = tmp_path / f"a.{kind}", levels
    if kind == "heic":
        heif = pytest.importorskip("pillow_heif").from_bytes("RGB", (48, 32), levels.tobytes())
        heif.save(path, quality=-1, chroma=444, matrix_coefficients=0)
    elif kind == "qoi":
        path.write_bytes(imagecodecs.qoi_encode(levels))
    elif kind == "hdr":
        path.write_bytes(imagecodecs.rgbe_encode(expected := levels / np.float32(64)))
    else:
        expected = levels / np.float32(64)
        pytest.importorskip("OpenEXR").File({}, {"RGB": expected}).write(str(path))
    np.testing.assert_array_equal(read_image(path).permute(1, 2, 0), expected)


GREY = np.arange(48 * 64).reshape(48, 64) % 100
JPEG = bytes(imagecodecs.jpeg8_encode(GREY.astype("u1")))
REFUSED = {
    "signed8.tif": (lambda: tiff_bytes(GREY.astype("i1")), "signed"),
    "signed16.tif": (lambda: tiff_bytes(GREY.astype("i2")), "signed"),
    "wide.tif": (lambda: tiff_bytes(GREY.astype("u4")), "32-bit"),
    "signed8.jp2": (lambda: imagecodecs.jpeg2k_encode(GREY.astype("i1")), "signed"),
    "signed16.jp2": (lambda: imagecodecs.jpeg2k_encode(GREY.astype("i2")), "signed"),
    "deep.jpg": (lambda: JPEG.replace(b"\xff\xc0\0\x0b\x08", b"\xff\xc1\0\x0b\x0c"), "12-bit"),
    "signed.npy": (lambda: imagecodecs.numpy_encode(GREY), "signed"),
    "list.npy": (lambda: imagecodecs.numpy_encode(GREY[0] / 9), "not one image"),
    "scan.dcm": (lambda: bytes(128) + b"DICM" + bytes(99), "pydicom"),
    "drawing.svg": (lambda: b"<svg/>", "not supported"),
    "a.exr": (lambda: b"\x76\x2f\x31\x01" + bytes(99), "pip install OpenEXR"),
    "a.heic": (lambda: b"\0\0\0\x18ftypheic" + bytes(99), "pip install pillow-heif"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(name, tmp_path, monkeypatch):
    for extra in ("OpenEXR", "pillow_heif"):
        monkeypatch.setitem(sys.modules, extra, None)
    (tmp_path / name).write_bytes(REFUSED[name][0]())
    with pytest.raises(ImageError, match=REFUSED[name][1]) as caught:
        read_image(tmp_path / name)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("share", [0.002, 0.03, 0.3])
def test_a_png_that_ends_in_zeros_is_damaged(share, tmp_path):
    data = imagecodecs.png_encode(np.random.default_rng(0).integers(0, 99, (99, 99, 3), np.uint8))
    lost = int(len(data) * share)
    (tmp_path / "a.png").write_bytes(data[:-lost] + bytes(lost))
    with pytest.raises(ImageError, match="checksum"):
        read_image(tmp_path / "a.png")
