"""What stands for the tags that a clip lacks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchiqa.io.frames import RGB, Coding, Frame
from torchiqa.scoring import meeting
from torchiqa.scoring.settings import Settings
from torchiqa.video.clips import Clip


class Tags:
    """They are settled by the first pair of frames. ``matrix`` is the user's, for both clips."""

    def __init__(
        self, clips: Sequence[Clip], frames: Sequence[Frame], matrix: str | None, settings: Settings
    ) -> None:
        self.reading = meeting.reading(frames, settings, is_video=True)
        self.notices = [f"{clips[0].path}: {self.reading.notice}"] * bool(self.reading.notice)
        self.guessed_matrix: str | None = None
        self.fields: list[dict[str, Any]] = [{"space": space} for space in self.reading.spaces]
        """For each clip, what replaces the fields of its frames' codings."""
        for k, (frame, other) in enumerate(zip(frames, frames[::-1], strict=True)):
            if frame.coding.matrix == RGB:
                continue
            lends = other.coding.matrix != RGB and settings.untagged == "same"
            lender, fields = other if lends else frame, self.fields[k]
            fields["matrix"] = matrix or frame.coding.matrix or lender.coding.matrix
            usual = _players_matrix(frame.size)
            is_told = matrix or frame.coding.matrix or settings.stored
            if not is_told and fields["matrix"] not in (None, usual):
                self.notices.append(
                    f"{clips[k].path} has no tag for its matrix, and is read with the other's, "
                    f"BT.{fields['matrix']}. For BT.{usual}, add --untagged standard."
                )
            if fields["matrix"] is None:
                size, is_hdr = (frames[-1] if lends else frame).size, fields["space"].is_hdr
                fields["matrix"] = self.guessed_matrix = "2020" if is_hdr else _players_matrix(size)
            fields["full_range"] = bool(frame.coding.full_range)
            if frame.coding.full_range is None and lender.coding.full_range and not settings.stored:
                # An encoder leaves studio range untagged, and a careless one full range too.
                fields["full_range"] = _looks_full(frame, lender)
                word = "full" if fields["full_range"] else "studio"
                self.notices.append(
                    f"{clips[k].path} has no tag for its range, and is read as {word}."
                )
            if frame.coding.steps == other.coding.steps:  # A new tag does not move the chroma.
                fields["siting"] = frames[-1].coding.siting or frames[0].coding.siting

    def coding(self, frame: Frame, index: int) -> Coding:
        return replace(frame.coding, **self.fields[index])

    def completed(self, frame: Frame, index: int) -> Frame:
        return replace(frame, coding=self.coding(frame, index))


def _players_matrix(size: tuple[int, int]) -> str:
    return "709" if size[0] >= 1280 or size[1] > 576 else "601"


def _looks_full(frame: Frame, full: Frame) -> bool:
    """Whether a frame's luma is nearer to that of a full-range one as it is, or once stretched."""
    own, other = (f.planes[0] / np.float32(2 ** (f.coding.bits or 8) - 1) for f in (frame, full))
    given, wanted = np.array([own.mean(), own.std()]), np.array([other.mean(), other.std()])
    stretched = (given * 255 - (16, 0)) / 219
    return bool(np.abs(given - wanted).sum() <= np.abs(stretched - wanted).sum())
