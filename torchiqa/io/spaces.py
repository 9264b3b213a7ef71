"""Colour spaces, and conversion between them.

A *space* says what light a file's values stand for: by *primaries*, the colours of full red, green,
blue and white, and a *transfer* curve from values to light; or by an ICC profile. Here, *light* is
linear, has sRGB's primaries, and is 1 at white. It is negative for colours beyond sRGB's.

Little CMS applies profiles and primaries. Pixels are float32 arrays of shape (3, H, W).
"""

import functools
import io
import struct
from dataclasses import dataclass, field, replace

import numpy as np

_D65 = (0.3127, 0.3290)
BT709 = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, *_D65)
BT2020 = (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
_SMPTE170 = (0.630, 0.340, 0.310, 0.595, 0.155, 0.070, *_D65)

PRIMARIES = {
    1: ("BT.709", BT709),
    4: ("BT.470 M", (0.67, 0.33, 0.21, 0.71, 0.14, 0.08, 0.310, 0.316)),
    5: ("BT.601 PAL", (0.64, 0.33, 0.29, 0.60, 0.15, 0.06, *_D65)),
    6: ("BT.601 NTSC", _SMPTE170),
    7: ("BT.601 NTSC", _SMPTE170),
    8: ("film", (0.681, 0.319, 0.243, 0.692, 0.145, 0.049, 0.310, 0.316)),
    9: ("BT.2020", BT2020),
    11: ("DCI-P3", (*_P3, 0.314, 0.351)),
    12: ("Display P3", (*_P3, *_D65)),
    22: ("EBU 3213", (0.630, 0.340, 0.295, 0.605, 0.155, 0.077, *_D65)),
}
"""By their numbers in ITU-T H.273: a name, and the x and y of red, green, blue and white."""
TRANSFERS: dict[int, str | float] = {
    **dict.fromkeys((1, 6, 7, 11, 12, 14, 15), "BT.709"),
    4: 2.2,
    5: 2.8,
    8: "linear",
    13: "sRGB",
    16: "PQ",
    17: 2.6,
    18: "HLG",
}
_UNSPECIFIED = (0, 2, 3)

WHITE_NITS = 203.0
"""Where white lies in a PQ or HLG picture, in cd/m², by ITU-R BT.2408."""
_HLG_NITS = 1000.0
"""The display that HLG is shown on. Its system gamma is 1.2."""
_HLG = 0.17883277, 0.28466892, 0.55991073
_PQ = 1305 / 8192, 2523 / 32, 107 / 128, 2413 / 128, 299 / 16


@dataclass(frozen=True)
class Space:
    name: str = field(compare=False)
    primaries: tuple[float, ...] = BT709
    transfer: str | float = "sRGB"
    """A curve's name, or the power that gives light. ``unknown`` cannot be converted."""
    icc: bytes | None = field(default=None, repr=False)
    """If there is a profile, it replaces both."""
    named_curve: str | float | None = field(default=None, compare=False)
    """The curve that its tag names, where that is read as sRGB's."""

    @property
    def is_hdr(self) -> bool:
        """Whether its values stand for light in cd/m², and not for shares of white."""
        return self.transfer in ("PQ", "HLG")


SRGB = Space("sRGB")
LINEAR = Space("linear light", transfer="linear")


def from_codes(primaries: int, transfer: int) -> Space | None:
    """From the numbers of ITU-T H.273, or ``None`` if they say nothing.

    Their BT.709 curve describes a video camera. Computers show such values as sRGB.
    """
    if primaries in _UNSPECIFIED and transfer in _UNSPECIFIED:
        return None
    curve = "sRGB" if transfer in _UNSPECIFIED else TRANSFERS.get(transfer)
    usual = 9 if curve in ("PQ", "HLG") else 1
    name, points = PRIMARIES.get(usual if primaries in _UNSPECIFIED else primaries, (None, None))
    if curve is None or points is None:
        name = f"primaries {primaries} with transfer {transfer}"
        return Space(name, (primaries, transfer), "unknown")
    if curve == "BT.709":
        return replace(from_points(points, "sRGB", name), named_curve=curve)
    return from_points(points, curve, name)


def has_same_tags(a: Space, b: Space) -> bool:
    """``same``; or one names a curve that counts as sRGB's, and the other's profile has it."""
    literal = [replace(s, transfer=s.named_curve) if s.named_curve else s for s in (a, b)]
    return same(a, b) or same(*literal)


def from_points(
    primaries: tuple[float, ...], transfer: str | float, name: str | None = None
) -> Space:
    """A gamma near 2.2 on sRGB's primaries is how old programs say sRGB, and counts as that."""
    if np.allclose(primaries, BT709, 0, 0.002):
        primaries, name = BT709, "BT.709"
        if transfer == "sRGB":
            return SRGB
        if not isinstance(transfer, str) and abs(transfer - 2.2) < 0.025:
            return replace(SRGB, named_curve=transfer)
    transfer = "linear" if transfer == 1 else transfer
    curve = f"the {transfer} curve" if isinstance(transfer, str) else f"gamma {transfer:.3g}"
    return Space(f"{name or 'its own'} primaries with {curve}", tuple(primaries), transfer)


@functools.lru_cache(64)
def from_icc(profile: bytes) -> Space | None:
    """``None`` for a profile that cannot be used, which a viewer would pass over."""
    from PIL import ImageCms

    try:
        tags = struct.iter_unpack(
            ">4sII", profile[132 : 132 + 12 * int.from_bytes(profile[128:132])]
        )
        for kind, at, _ in tags:
            if kind == b"cicp" and profile[at + 9] in (16, 18):  # The rest only approximates HDR.
                return from_codes(profile[at + 8], profile[at + 9])
        name = ImageCms.getProfileDescription(io.BytesIO(profile)).strip()
        space = Space(f"the profile {name!r}", icc=profile)
        return SRGB if same(space, SRGB) else space
    except (struct.error, IndexError, ValueError, ImageCms.PyCMSError):
        return None


@functools.lru_cache(256)
def same(a: Space, b: Space) -> bool:
    """Whether values mean the same light in both, to about one level in 255."""
    if a == b or "unknown" in (a.transfer, b.transfer):
        return a == b
    levels = np.array([0, 0.06, 0.25, 0.5, 0.75, 1], np.float32)
    colours = np.stack(np.meshgrid(*[levels] * 3)).reshape(3, 1, -1)
    first, second = to_light(colours, a), to_light(colours, b)
    return bool((np.abs(first - second) <= 0.0005 + 0.008 * first.max(0)).all())


def to_light(values: np.ndarray, space: Space, white_nits: float = WHITE_NITS) -> np.ndarray:
    if space.icc:
        return _by_profile(values, space.icc, True)
    light = _linearised(values, space)
    light = light / np.float32(white_nits) if space.is_hdr else light
    return _mixed(light, space.primaries, BT709)


def from_light(light: np.ndarray, space: Space, white_nits: float = WHITE_NITS) -> np.ndarray:
    if space.icc:
        return _by_profile(light, space.icc, False)
    light = _mixed(light, BT709, space.primaries)
    return _curved(light * np.float32(white_nits) if space.is_hdr else light, space)


def _linearised(v: np.ndarray, space: Space) -> np.ndarray:
    """Below 0, sRGB's curve goes on as a line, as it does inside the metrics."""
    match space.transfer:
        case "linear":
            return v
        case "sRGB":
            return np.where(v <= 0.04045, v / 12.92, ((v.clip(0) + 0.055) / 1.055) ** 2.4)
        case "BT.709":
            return np.where(v < 0.081, v / 4.5, ((v.clip(0) + 0.099) / 1.099) ** (1 / 0.45))
        case "PQ":
            m, n, c, d, e = _PQ
            root = v.clip(0, 1).astype(np.float64) ** (1 / n)
            return (10000 * ((root - c).clip(0) / (d - e * root)) ** (1 / m)).astype(np.float32)
        case "HLG":
            (a, b, c), v = _HLG, v.clip(0)
            scene = np.where(v <= 0.5, v**2 / 3, (np.exp((v - c) / a) + b) / 12)
            return _HLG_NITS * _luminance(scene) ** 0.2 * scene
        case float(power):
            return np.sign(v) * np.abs(v) ** power
    raise ValueError(f"{space.name} cannot be converted")


def _curved(light: np.ndarray, space: Space) -> np.ndarray:
    above = light.clip(0)
    match space.transfer:
        case "linear":
            return light
        case "sRGB":
            return np.where(light <= 0.0031308, light * 12.92, 1.055 * above ** (1 / 2.4) - 0.055)
        case "BT.709":
            return np.where(light < 0.018, light * 4.5, 1.099 * above**0.45 - 0.099)
        case "PQ":
            m, n, c, d, e = _PQ
            power = (above.astype(np.float64) / 10000) ** m
            return (((c + d * power) / (1 + e * power)) ** n).astype(np.float32)
        case "HLG":
            (a, b, c), shown = _HLG, above / _HLG_NITS
            scene = shown * _luminance(shown).clip(1e-12) ** (-0.2 / 1.2)
            return np.where(
                scene <= 1 / 12, np.sqrt(3 * scene), a * np.log((12 * scene - b).clip(1e-6)) + c
            )
        case float(power):
            return np.sign(light) * np.abs(light) ** (1 / power)
    raise ValueError(f"{space.name} cannot be converted")


def _luminance(light: np.ndarray) -> np.ndarray:
    """On BT.2020's primaries."""
    return 0.2627 * light[0] + 0.678 * light[1] + 0.0593 * light[2]


def _mixed(light: np.ndarray, source: tuple, target: tuple) -> np.ndarray:
    if source == target:
        return light
    return np.stack([sum(map(np.multiply, row, light)) for row in _matrix(source, target)])


@functools.lru_cache(64)
def _matrix(source: tuple, target: tuple) -> np.ndarray:
    """It also adapts the one white to the other."""
    units = np.eye(3, dtype=np.float32)[None]
    return _transformed(units, _linear_profile(source), _linear_profile(target), "rgb")[0].T


@functools.lru_cache(64)
def _linear_profile(points: tuple | None) -> bytes:
    """With these primaries; or without any, for grey."""
    import imagecodecs

    if points is None:
        return imagecodecs.cms_profile("gray", gamma=1.0)
    colours = [number for k in (0, 2, 4) for number in (*points[k : k + 2], 1.0)]
    try:
        white = (*points[6:], 1.0)
        return imagecodecs.cms_profile("rgb", whitepoint=white, primaries=colours, gamma=1.0)
    except (imagecodecs.CmsError, ValueError):
        raise ValueError(f"the primaries {points} cannot be converted") from None


def _by_profile(pixels: np.ndarray, profile: bytes, to_linear: bool) -> np.ndarray:
    """A profile for grey is a curve, which each channel follows."""
    is_grey = profile[16:20] == b"GRAY"
    linear = _linear_profile(None if is_grey else BT709)
    ends = (profile, linear) if to_linear else (linear, profile)
    if is_grey:
        return _transformed(pixels.reshape(3, -1), *ends, "gray").reshape(pixels.shape)
    return np.moveaxis(_transformed(np.moveaxis(pixels, 0, -1), *ends, "rgb"), -1, 0)


def _transformed(pixels: np.ndarray, source: bytes, target: bytes, kind: str) -> np.ndarray:
    import imagecodecs

    options: dict = {"colorspace": kind, "outcolorspace": kind, "planar": False}
    try:
        relative = imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC
        given = np.ascontiguousarray(pixels, np.float32)
        return imagecodecs.cms_transform(given, source, target, intent=relative, **options)
    except imagecodecs.CmsError:
        raise ValueError("a colour profile cannot be applied") from None
