"""Score every pair of frames, in flat memory: resumed, sharded and gathered."""

import hashlib
import math
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.inputs.pair import Reusable
from torchiqa.io.frames import RGB
from torchiqa.scoring import journal as journals
from torchiqa.scoring import meeting
from torchiqa.scoring.batches import Call, Results, Trial
from torchiqa.scoring.cache_keys import mark_of
from torchiqa.scoring.job import Progress
from torchiqa.scoring.journal import Journal
from torchiqa.scoring.rows import Item, Notice, Row
from torchiqa.scoring.runner import Job, run_jobs
from torchiqa.scoring.sharding import Team
from torchiqa.video.comparison import Comparison, Scorer, column
from torchiqa.video.pairing import Pair

_WAITING_PIXELS = 2**22
"""A worker takes frames up to this size at a time."""


class Run:
    """All that the frames of one run share."""

    def __init__(self, comparison: Comparison, scorers: Sequence[Scorer], tool: str | None) -> None:
        self.comparison, self.scorers = comparison, scorers
        self.item = Item(*(clip.path for clip in comparison.clips))
        geometry = comparison.geometry
        facts = comparison.tags.fields, comparison.target, geometry.whole, geometry.area, tool
        self.marks: dict[str, str | None] = {}
        """By column, a digest of all that its values depend on beside the frames."""
        for metric, how, columns in scorers:
            mark = mark_of(metric, comparison.settings)
            mark = mark and hashlib.sha256(repr((mark, facts)).encode()).hexdigest()[:32]
            self.marks |= dict.fromkeys(
                [*columns, *(column(metric, f) for f in how.features)], mark
            )
        self.kept: dict[str, list] | None = None
        """With a journal, its lines."""

    def score(
        self,
        pairs: Iterable[Pair],
        expected: int,
        team: Team,
        journal: Journal | None,
        resume: bool,
        progress: Progress,
    ) -> dict[int, Row]:
        """Each pair's row by its place, in every process. Each process decodes all the frames."""
        self.kept = None if journal is None else journal.read() if resume else {}
        settings, size = self.comparison.settings, math.prod(self.comparison.geometry.size)
        mine = (
            _FrameJob(self, k, pair) for k, pair in enumerate(pairs) if k % team.size == team.rank
        )
        length = max(
            1,
            min(
                settings.batch_size,
                _WAITING_PIXELS // size,
                (expected or 2**20) // (2 * settings.threads),
            ),
        )
        rows, is_resumed = {}, False
        for row in run_jobs(mine, settings, length):
            if row.problems:
                raise ValueError(row.problems[0])
            rows[row.place], is_resumed = row, is_resumed or not row.seconds
            if journal and row.seconds:
                journal.add(journals.key_of(self.item, row.place), row, self.marks)
            row.seconds = {}
            progress(len(rows), max(-(-expected // team.size), len(rows)))
        if self.kept and not is_resumed:
            notice = "Finished frames are scored again: the files, code or options have changed."
            warnings.warn(notice, stacklevel=2)
        return dict(sorted(item for part in team.gather(rows) for item in part.items()))


def _tensor(planes: Sequence[np.ndarray]) -> Tensor:
    if len(planes) == 1:
        return torch.from_numpy(planes[0])[None]
    height, width = planes[0].shape
    if planes[1].shape != (height, width):
        down, across = -(-height // len(planes[1])), -(-width // planes[1].shape[1])
        chroma = (p.repeat(down, 0).repeat(across, 1)[:height, :width] for p in planes[1:])
        planes = [planes[0], *chroma]
    if len({plane.dtype for plane in planes}) > 1:
        planes = [plane.astype(np.float32) for plane in planes]
    return torch.from_numpy(np.stack(planes))


class _FrameJob(Job):
    def __init__(self, run: Run, place: int, pair: Pair) -> None:
        self.run, self.row = run, Row(run.item, place=place, frame=pair.number)
        self._pair: Any = pair
        self._results: list[list[Results]] = []
        """For each background, those of its trials."""

    def trials(self) -> Iterator[Trial]:
        pair, self._pair, run, row = self._pair, None, self.run, self.row
        for side, frame in enumerate(pair.frames):
            if frame.alpha is not None:
                row.notices.append(
                    Notice(side, meeting.transparency_notice(run.comparison.settings))
                )
        if run.kept is not None:
            row.content = self._digest(pair)
            journals.restore(row, run.kept.get(journals.key_of(run.item, row.place), []), run.marks)
            if run.marks.keys() <= row.scores.keys():
                return
        for behind in meeting.backgrounds(pair.frames, run.comparison.settings):
            self._results.append([])
            for images, calls in (*self._of_planes(pair, behind), *self._of_rgb(pair, behind)):
                reference = Reusable(images[1][None]) if len(images) > 1 else None
                trial = Trial(row, images[0], reference, calls)
                self._results[-1].append(trial.results)
                yield trial

    def _digest(self, pair: Pair) -> str:
        looks_round = any(scorer.how.needs_neighbours for scorer in self.run.scorers)
        sums = []
        for frame in (*pair.frames, *(pair.neighbours if looks_round else ())):
            total = zlib.crc32(repr((frame.size, frame.coding)).encode())
            for plane in (*frame.planes, *([] if frame.alpha is None else [frame.alpha])):
                total = zlib.crc32(np.ascontiguousarray(plane).data, total)
            sums.append(f"{total:08x}")
        return " ".join(sums)

    def _of_planes(self, pair: Pair, behind: tuple) -> Iterator[tuple[list[Tensor], dict]]:
        comparison, groups = self.run.comparison, defaultdict(dict)  # type: ignore[var-annotated]
        luma = (0, 1, 2) if comparison.target.matrix == RGB else (0,)
        for metric, how, columns in self.run.scorers:
            for k, name in enumerate(columns if how.takes != "rgb" else ()):
                chosen = {"each": (k,), "all": (0, 1, 2), "luma": luma}[how.takes]
                groups[chosen, how.needs_neighbours][name] = Call(
                    how.measure, metric.needs_reference
                )
        if not groups:
            return
        coded = [comparison.coded(frame, k, behind) for k, frame in enumerate(pair.frames)]
        for (chosen, needs_neighbours), calls in groups.items():
            sides = [[planes[k] for k in chosen] for planes in coded]
            for frame in pair.neighbours if needs_neighbours else ():
                planes = comparison.coded(frame, len(coded) - 1, behind)
                sides[-1] += [planes[k] for k in chosen]
            yield list(map(_tensor, sides)), calls

    def _of_rgb(self, pair: Pair, behind: tuple) -> Iterator[tuple[list[Tensor], dict]]:
        comparison = self.run.comparison
        if not (scorers := [scorer for scorer in self.run.scorers if scorer.how.takes == "rgb"]):
            return
        frames, groups = (
            [comparison.rgb(f, k, behind) for k, f in enumerate(pair.frames)],
            defaultdict(list),
        )
        try:
            for scorer in scorers:
                ways = meeting.conversions(
                    scorer.metric, frames, comparison.reading, comparison.settings
                )
                groups[ways].append(scorer)
            for ways, own in groups.items():
                images = [
                    meeting.shown(f, behind, way) for f, way in zip(frames, ways, strict=False)
                ]
                for scorer in own:
                    for image in (image for image, way in zip(images, ways, strict=True) if way):
                        meeting.require_within_reach(scorer.metric, image)
                calls = {s.columns[0]: Call(s.how.measure, s.metric.needs_reference) for s in own}
                yield list(map(torch.from_numpy, images)), calls
        except ValueError as error:
            raise ValueError(f"{self.row.item.distorted}: {error}") from error

    def finish(self) -> None:
        merged = [
            {k: v for results in trials for k, v in results.items()} for trials in self._results
        ]
        for metric, how, columns in () if self.row.problems or not merged else self.run.scorers:
            for name in columns:
                points_up = metric.higher_is_better or how.turns_to_decibels
                values = merged[meeting.worse(points_up, [each[name][0] for each in merged])][name]
                names = [name, *(column(metric, feature) for feature in how.features)]
                self.row.scores |= zip(names, values, strict=True)
