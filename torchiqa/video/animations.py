"""An image file as a clip, for scoring against video."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchiqa.io import images
from torchiqa.io.frames import Frame
from torchiqa.video.clips import Clip, usual_period


class Animation(Clip):
    def __init__(self, path: Path, max_pixels: int) -> None:
        super().__init__(path)
        self._file = images.decode(path, max_pixels)
        if self._file.first.coding.bits is None:
            raise ValueError(
                f"{path} holds floats, which video does not. Score it against a still."
            )
        times = [frame.time for frame in self._file.frames()]
        self.count = len(times)
        if len(times) > 1 and None not in times:
            self.times = np.array(times)
            self.period = usual_period(self.times)

    def frames(self) -> Iterator[Frame]:
        for frame in self._file.frames():
            yield replace(frame, planes=list(frame.planes) * (3 // len(frame.planes)))
