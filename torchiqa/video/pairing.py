"""Pair two clips' frames by index, and say what speaks against that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchiqa.video.clips import ENDS, Clip, Frame

_FURTHEST, _RUN = 5, 8


class Paired(NamedTuple):
    """Frame ``starts[0] + k`` of the first clip meets frame ``starts[1] + k`` of the last."""

    clips: list[Clip]
    starts: list[int]
    length: int
    notices: list[str]
    problems: list[str]

    def frames(self, start: int, stop: int) -> Iterator[tuple[Frame, ...]]:
        streams = zip(self.clips, self.starts, strict=True)
        return zip(*(clip.frames(at + start, at + stop) for clip, at in streams), strict=True)


def _best_shift(x: dict, y: dict, frames: range, offset: int) -> int | None:
    """The offset under which most of these frames match clearly best, if there is one."""
    errors: dict[int, float] = {}
    for shift in range(offset - _FURTHEST, offset + _FURTHEST + 1):
        own = [np.mean((x[k] - y[k + shift]) ** 2) for k in frames if k in x and k + shift in y]
        errors |= {shift: np.median(own)} if len(own) >= 3 else {}
    if len(errors) < 2 or offset not in errors:
        return None
    best, second = sorted(errors, key=errors.__getitem__)[:2]
    return best if 2 * errors[best] < errors[second if best == offset else offset] else None


def _hint(distorted: Clip, reference: Clip, offset: int) -> str:
    """What the sketched frames, a few at a time, say against this offset."""
    x, y = (
        {k: sketch / 2.0**clip.layout.bits for k, sketch in clip.sketches().items()}
        for clip in (distorted, reference)
    )
    late = False
    for start in sorted({k // _RUN * _RUN for k in x}):
        best = _best_shift(x, y, range(start, start + _RUN), offset)
        if best not in (None, offset):
            like = f"frame n of {distorted.path} looks like frame n {best:+} of {reference.path}"
            if late or start >= ENDS:
                return f"By frame {start}, {like}. Frames may have been dropped or repeated."
            return f"At the start, {like}. Add --offset {best}."
        late |= best == offset
    return ""


def _differences(distorted: Clip, reference: Clip, resize: bool) -> Iterator[str]:
    a, b = distorted.layout, reference.layout
    if a[:2] != b[:2] and not resize:
        raise ValueError(
            f"{distorted.path} is {a.width}×{a.height} and {reference.path} is "
            f"{b.width}×{b.height}. Add --resize to scale the first to the second's size."
        )
    if a.bits != b.bits:
        yield f"The clips have {a.bits} and {b.bits} bits. The shallower is shifted up."
    if a.chroma != b.chroma:
        yield "The clips' chroma is sampled differently, so it has no scores of its own."
    if distorted.full_range != reference.full_range:
        yield "Only one clip is tagged as full range. Their coded values are compared as they are."


def pair(clips: list[Clip], frames: int | None, offset: int, resize: bool) -> Paired:
    """Frame n of the first meets frame n + ``offset`` of any second, for so many ``frames``."""
    first, last = clips[0], clips[-1]
    starts = [max(-offset, 0), max(offset, 0)][: len(clips)]
    counts = [max(clip.count - at, 0) for clip, at in zip(clips, starts, strict=True)]
    notices, hint = [line for clip in clips for line in clip.notices], ""
    if len(clips) > 1:
        notices += _differences(first, last, resize)
        hint = _hint(first, last, offset)
    length = min(*counts, frames or counts[0])
    wanted = frames or max(counts) + 1
    cut = [c.damage for c, n in zip(clips, counts, strict=True) if c.damage and n < wanted]
    if not length:
        raise ValueError(cut[0] if cut else f"{first.path} has no frames to score. Check --offset.")
    if not cut and frames and frames > length:
        raise ValueError(f"There are only {length} frames to score. Lower --frames.")
    if not cut and not frames and counts[0] != counts[-1]:
        raise ValueError(
            f"{first.path} has {counts[0]} frames and {last.path} has {counts[-1]}"
            f"{', after the offset' * bool(offset)}. Add --frames {length} to score the first "
            f"{length}. {hint}".strip()
        )
    problems = [f"{line} Only the first {length} are scored." for line in cut]
    return Paired(clips, starts, length, notices + [hint] * bool(hint), problems)
