"""How two clips are brought together, and what each metric gets of a pair of their frames."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchiqa.core import summaries
from torchiqa.core.frames import OnFrames, Planes
from torchiqa.core.metric import Metric
from torchiqa.io.frames import RGB, Coding, Frame
from torchiqa.io.showing import Conversion
from torchiqa.metrics import programs
from torchiqa.scoring import meeting
from torchiqa.scoring.settings import Settings
from torchiqa.video import colour, ffmpeg
from torchiqa.video.clips import Clip
from torchiqa.video.geometry import Geometry, cropped
from torchiqa.video.tags import Tags


def column(metric: Metric, part: str) -> str:
    """Such as ``ssim_cb:window=7``."""
    name, colon, options = metric.spec.partition(":")
    return f"{name}_{part}{colon}{options}"


class Scorer(NamedTuple):
    metric: Metric
    how: OnFrames
    columns: list[str]
    """Its own: one, or one for each plane."""


class Comparison:
    """It is settled by the first pair of frames. The reference is the last clip."""

    def __init__(
        self,
        clips: Sequence[Clip],
        frames: Sequence[Frame],
        geometry: Geometry,
        matrix: str | None,
        settings: Settings,
    ) -> None:
        self.clips, self.geometry, self.settings = clips, geometry, settings
        self.tags = Tags(clips, frames, matrix, settings)
        self.reading, self.notices = self.tags.reading, list(self.tags.notices)
        codings = [self.tags.coding(frame, k) for k, frame in enumerate(frames)]
        self.target, self._is_grey = self._common(codings), any(len(f.planes) == 1 for f in frames)
        self._own_codings = frames[0].coding, frames[-1].coding
        if not settings.stored:
            self._tell_of(codings[0], codings[-1])
        self.ceiling = summaries.ceiling(frames[-1].samples, frames[-1].coding.bits)

    def _common(self, codings: Sequence[Coding]) -> Coding:
        """The reference's, at the greater depth. An RGB master takes on its encode's planes."""
        own, target = codings[0], codings[-1]
        if target.matrix == RGB and own.matrix != RGB:
            target = replace(own, space=target.space, steps=(1, 1))
        is_alike = (own.steps, own.matrix, own.space) == (target.steps, target.matrix, target.space)
        if target.steps not in ffmpeg.SAMPLINGS and (self.geometry.may_scale or not is_alike):
            target = replace(target, steps=(1, 1))
        return replace(target, bits=max(coding.bits or 8 for coding in codings))

    def _tell_of(self, own: Coding, other: Coding) -> None:
        differing = {
            f"depth ({own.bits} and {other.bits} bits)": own.bits != other.bits,
            "range": own.full_range != other.full_range and RGB not in (own.matrix, other.matrix),
            f"matrix ({own.matrix} and {other.matrix})": own.matrix != other.matrix,
            "chroma sampling": own.steps != other.steps and not self._is_grey,
        }
        if names := [name for name, differs in differing.items() if differs]:
            self.notices.append(
                f"The clips differ in {' and '.join(names)}, so they are converted to one coding."
            )

    def _require_one_coding(self, tool: str) -> None:
        """libvmaf ignores the tags. ffmpeg converts in its own way, and takes no tag for BT.601."""
        codings, lacking = self._own_codings, "601"
        if tool == "libvmaf":
            lacking = codings[0].matrix or codings[1].matrix or lacking
        if len({(c.matrix or lacking, bool(c.full_range)) for c in codings}) > 1:
            raise ValueError(
                f"The clips' tags differ in matrix or range, so {tool}'s number is not ours. Add "
                "--stored to compare the planes as they are, or leave out the preset."
            )

    def scorers(self, metrics: Sequence[Metric], tool: str | None) -> list[Scorer]:
        if tool and not self.settings.stored and self.target.matrix != RGB:
            self._require_one_coding(tool)
        steps = None if self._is_grey else self.target.steps
        is_rgb, found = self.target.matrix == RGB, []
        planes = Planes(self.target.bits or 8, is_rgb, steps, self.geometry.size[::-1])
        for metric in metrics:
            if metric.data_range is not None:
                raise ValueError(
                    f"{metric.spec}: a video's depth gives its range. Drop data_range."
                )
            how = programs.on_frames(tool, metric, planes) if tool else metric._on_frames(planes)
            parts = self.plane_sizes() if how.takes == "each" else ()
            found.append(Scorer(metric, how, [column(metric, p) for p in parts] or [metric.spec]))
        names = [scorer.metric.name for scorer in found if scorer.how.takes == "rgb"]
        if names and self.tags.guessed_matrix and not self._is_grey:
            self.notices.append(
                f"No tag names the matrix, so {' and '.join(names)} got RGB by that of "
                f"BT.{self.tags.guessed_matrix}. --matrix changes that."
            )
        return found

    def plane_sizes(self) -> dict[str, int]:
        """How many samples each plane has that both clips have, by its name."""
        (width, height), (down, across) = self.geometry.size, self.target.steps
        chroma = math.ceil(height / down) * math.ceil(width / across)
        names = ("r", "g", "b") if self.target.matrix == RGB else ("y", "cb", "cr")
        sizes = dict(zip(names, (width * height, chroma, chroma), strict=True))
        return {"y": sizes["y"]} if self._is_grey else sizes

    def _sized(self, frame: Frame, index: int, target: Coding, way: Conversion | None) -> Frame:
        size, area = self.geometry.steps(frame, self.clips[index], self.clips[-1])
        try:
            frame = colour.recoded(frame, size, target, way)
        except ValueError as error:
            raise ValueError(f"{self.clips[index].path}: {error}. {meeting.STORED}") from error
        return cropped(frame, area) if area else frame

    def coded(self, frame: Frame, index: int, behind: tuple[int, ...]) -> Sequence[np.ndarray]:
        """Its planes in the common coding and at the common size."""
        frame = colour.opaque(self.tags.completed(frame, index), behind)
        source, target = self.reading.spaces[index], self.reading.spaces[-1]
        if self.settings.stored and RGB not in (frame.coding.matrix, self.target.matrix):
            as_target: dict = {"matrix": self.target.matrix, "full_range": self.target.full_range}
            frame = replace(frame, coding=replace(frame.coding, **as_target))
        way = None if source == target else Conversion(source, target)
        return self._sized(frame, index, self.target, way).planes

    def rgb(self, frame: Frame, index: int, behind: tuple[int, ...]) -> Frame:
        """In its own colour space, at the common size."""
        frame = colour.opaque(self.tags.completed(frame, index), behind)
        own = frame.coding
        if own.steps not in ffmpeg.SAMPLINGS and self.geometry.may_scale:
            own = replace(own, steps=(1, 1))
        sized = self._sized(frame, index, own, None)
        try:
            return colour.as_rgb(sized)
        except ValueError as error:
            raise ValueError(f"{self.clips[index].path}: {error}.") from error
