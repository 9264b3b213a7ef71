"""Video files as coded planes: Y4M, raw YUV, and through PyAV whatever FFmpeg decodes."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ENDS = 56
"""So many frames at each end are sketched, to find an offset."""
Frame = list[np.ndarray]
"""Y, and then any Cb and Cr, as uint8 or uint16."""

_STEPS = {"420": (2, 2), "422": (1, 2), "444": (1, 1), "440": (2, 1), "411": (1, 4), "410": (4, 4)}
_PLANAR = re.compile(r"(?:yuv[ja]?(4[124][0-4])p|gr[ae]y)(\d*)(?:le)?")
_Y4M = re.compile(r"(?:(4[124][0-4])(?:jpeg|mpeg2|paldv|(alpha)|p)?|mono)(\d*)")
_MATRICES = {1: "709", 5: "601", 6: "601", 9: "2020"}


class Layout(NamedTuple):
    """``chroma`` is such as ``"420"``, or ``None`` for grey."""

    width: int
    height: int
    chroma: str | None
    bits: int

    def shapes(self) -> list[tuple[int, int]]:
        if self.chroma is None:
            return [(self.height, self.width)]
        down, across = _STEPS[self.chroma]
        return [
            (self.height, self.width),
            *[(-(-self.height // down), -(-self.width // across))] * 2,
        ]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("u1" if self.bits == 8 else "<u2")

    @property
    def bytes(self) -> int:
        return sum(height * width for height, width in self.shapes()) * self.dtype.itemsize


def _layout(width: int, height: int, chroma: str | None, bits: str) -> Layout | None:
    known = (chroma is None or chroma in _STEPS) and 8 <= int(bits or 8) <= 16
    return (
        Layout(width, height, chroma, int(bits or 8)) if known and min(width, height) > 0 else None
    )


def _sketch(frame: Frame) -> np.ndarray:
    luma = frame[0]
    rows, columns = (((np.arange(64) + 0.5) * side / 64).astype(int) for side in luma.shape)
    return luma[np.ix_(rows, columns)]


class Clip:
    """``count`` frames can be read. If the file is cut off after them, ``damage`` says so."""

    layout: Layout
    count = 0
    damage: str | None = None
    full_range = False
    matrix: str | None = None
    notices: tuple[str, ...] = ()

    def __init__(self, path: Path) -> None:
        self.path = path

    def frames(self, start: int, stop: int) -> Iterator[Frame]:
        raise NotImplementedError

    def sketches(self) -> dict[int, np.ndarray]:
        """A few samples of the first and last frames' luma."""
        ends = {*range(min(ENDS, self.count)), *range(max(self.count - ENDS, 0), self.count)}
        return {k: _sketch(next(self.frames(k, k + 1))) for k in ends}


class _Planes(Clip):
    """Uncompressed frames, at known places in a file."""

    places: Any

    def frames(self, start: int, stop: int) -> Iterator[Frame]:
        layout = self.layout
        with self.path.open("rb") as file:
            for place in self.places[start:stop]:
                file.seek(place)
                planes = [np.empty(shape, layout.dtype) for shape in layout.shapes()]
                if any(file.readinto(plane.data) < plane.nbytes for plane in planes):
                    raise ValueError(f"{self.path} became shorter while it was read. Try again.")
                if layout.bits > 8 and max(int(plane.max()) for plane in planes) >> layout.bits:
                    raise ValueError(
                        f"{self.path} has values beyond {layout.bits} bits. Check its format."
                    )
                yield planes


class Raw(_Planes):
    def __init__(self, path: Path, size: str | None, pixels: str | None, partial: bool) -> None:
        super().__init__(path)
        sides = re.fullmatch(r"(\d+)[x×](\d+)", (size or "").lower())
        kind = _PLANAR.fullmatch((pixels or "").lower())
        plain = sides and kind and not kind[0].startswith("yuva")
        if not plain or not (layout := _layout(int(sides[1]), int(sides[2]), *kind.groups())):  # type: ignore[index,union-attr]
            raise ValueError(
                f"{path} is raw, so give its format, as in --size 1920x1080 --pixel-format yuv420p "
                "(or yuv422p10le, yuv444p12le, gray)."
            )
        self.layout, self.full_range = layout, str(pixels).startswith("yuvj")
        self.count, rest = divmod(path.stat().st_size, layout.bytes)
        self.places = range(0, self.count * layout.bytes, layout.bytes)
        if rest and not partial:
            raise ValueError(
                f"{path} holds {self.count} frames of {size} {pixels} and {rest} more bytes. Check "
                f"--size and --pixel-format. If the file is cut off, add --frames {self.count}."
            )


class Y4M(_Planes):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            magic, *words = file.readline(4096).decode("latin-1").split() or [""]
            fields = {word[0]: word[1:] for word in words}
            kind, sides = _Y4M.fullmatch(fields.get("C", "420")), [fields.get(k, "") for k in "WH"]
            known = magic == "YUV4MPEG2" and all(map(str.isdecimal, sides))
            layout = known and kind and _layout(int(sides[0]), int(sides[1]), kind[1], kind[3])
            if not (kind and layout):
                raise ValueError(f"{path} has no Y4M header of a known format. Convert it again.")
            self.layout, self.full_range, self.places = layout, "XCOLORRANGE=FULL" in words, []
            length, end = layout.bytes + bool(kind[2]) * layout.bytes // 3, path.stat().st_size
            while line := file.readline(4096):
                if not line.startswith(b"FRAME") or file.tell() + length > end:
                    self.damage = f"{path} is cut off or damaged after {len(self.places)} frames."
                    break
                self.places.append(file.tell())
                file.seek(length, 1)
        self.count = len(self.places)


class Decoded(Clip):
    """It is decoded once to count its frames, since headers often miscount them."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._first: dict[int, np.ndarray] = {}
        self._last: deque[tuple[int, np.ndarray]] = deque(maxlen=ENDS)
        with self._opened() as (av, container, stream):
            try:
                reason = self._survey(container, stream)
            except av.FFmpegError as error:
                reason = error.strerror
        if reason and not self.count:
            raise ValueError(f"{path} cannot be decoded ({reason}). Encode or copy it again.")
        if reason:
            self.damage = f"{path} is cut off or damaged after {self.count} frames ({reason})."

    @contextmanager
    def _opened(self) -> Iterator[tuple]:
        try:
            import av
        except ImportError as error:
            raise ImportError(f"To read {self.path}: pip install av. Or give Y4M.") from error
        # As a file, so that FFmpeg takes no name for a protocol or a pattern.
        with self.path.open("rb") as file:
            try:
                container = av.open(file, options={"protocol_whitelist": "file"})
            except av.FFmpegError as error:
                raise ValueError(
                    f"{self.path} is no video, or is cut off ({error.strerror}). Copy it again."
                ) from error
            with container:
                if not container.streams.video:
                    raise ValueError(f"{self.path} has no video stream. Give another file.")
                yield av, container, container.streams.video[0]

    def _survey(self, container: Any, stream: Any) -> str | None:
        """Count and sketch the frames, and say what ended them early, if anything."""
        packets, end, first = 0, 0.0, None
        for packet in container.demux(stream):
            if packet.is_corrupt:
                return "a packet is broken"
            packets += packet.size > 0
            for frame in packet.decode():
                if frame.is_corrupt:
                    return "a frame is broken"
                if (first := first or self._describe(frame)) != (
                    frame.width,
                    frame.height,
                    frame.format.name,
                ):
                    return "its size or format changes there"
                sketch = _sketch(self._planes(frame))
                self._first |= {self.count: sketch} if self.count < ENDS else {}
                self._last.append((self.count, sketch))
                self.count, end = self.count + 1, frame.time or 0.0
        clock = re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", ""))
        promised = sum(float(n) * 60**k for k, n in enumerate(clock.groups()[::-1])) if clock else 0
        short = promised > end + 3 / float(stream.average_rate or 1)
        indexed = "mp4" in container.format.name and packets < stream.frames
        return (
            "its header promises more"
            if short or indexed
            else None
            if self.count
            else "it is empty"
        )

    def _describe(self, frame: Any) -> tuple:
        kind = frame.format
        self._target, found = None, _PLANAR.fullmatch(kind.name)
        if not found:  # Packed or RGB.
            luma, *rest = kind.components
            steps = [round(side(luma) / side(rest[0])) for side in _SIDES] if rest[1:] else [1, 1]
            chroma = next((name for name, own in _STEPS.items() if list(own) == steps), "444")
            bits = min(max(luma.bits + luma.bits % 2, 8), 12)
            self._target = f"yuv{chroma}p" + f"{bits}le" * (bits > 8)
            found = _PLANAR.fullmatch(self._target)
            if kind.is_rgb or kind.has_palette:
                self.notices = (f"{self.path} is coded as RGB, and is scored as {self._target}.",)
        assert found
        self.layout = Layout(frame.width, frame.height, found[1], int(found[2] or 8))
        coded = not self.notices
        self.full_range = coded and (frame.color_range == 2 or kind.name.startswith("yuvj"))
        self.matrix = _MATRICES.get(frame.colorspace) if coded else "601"
        return frame.width, frame.height, kind.name

    def _planes(self, frame: Any) -> Frame:
        if self._target:
            studio = {"dst_colorspace": "ITU601", "dst_color_range": "MPEG"} if self.notices else {}
            frame = frame.reformat(format=self._target, **studio)
        dtype = self.layout.dtype
        return [
            np.ndarray(shape, dtype, plane, strides=(plane.line_size, dtype.itemsize))
            for shape, plane in zip(self.layout.shapes(), frame.planes, strict=False)
        ]

    def frames(self, start: int, stop: int) -> Iterator[Frame]:
        with self._opened() as (_, container, stream):
            for frame in islice(container.decode(stream), start, stop):
                yield [plane.copy() for plane in self._planes(frame)]

    def sketches(self) -> dict[int, np.ndarray]:
        return self._first | dict(self._last)


_SIDES = (lambda plane: plane.height), (lambda plane: plane.width)


def open_clip(path: Path, size: str | None, pixels: str | None, partial: bool = False) -> Clip:
    """``size`` and ``pixels`` describe a raw file, which may be ``partial`` at its end."""
    with path.open("rb") as file:
        if file.read(9) == b"YUV4MPEG2" or path.suffix.lower() == ".y4m":
            return Y4M(path)
    return Raw(path, size, pixels, partial) if path.suffix.lower() == ".yuv" else Decoded(path)
