"""A video's scores, their summary over time, and their files.

Format 1: CSV, TSV and XLSX have the column ``frame``, counted from 0 in the distorted clip, and one
for each score. JSON has ``format``, ``version``, ``distorted``, ``reference``, ``preset``,
``frames``, ``pooled``, ``left_out`` and ``problems``; infinity is the string ``"Infinity"``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchiqa.io import tables
from torchiqa.metrics.full import vmaf
from torchiqa.scoring import files
from torchiqa.video.pairing import Paired
from torchiqa.video.planes import CHANGE, PLANES, Scorer, column

FORMAT, VERSION = "torchiqa-video-scores", 1
_STATISTICS = (
    "mean",
    "harmonic_mean",
    "min",
    "percentile_5",
    "percentile_95",
    "max",
    "of_mean_mse",
)


def _mean_decibels(values: np.ndarray, weights: Any = None) -> Any:
    """The PSNR of the mean squared error, along the first axis."""
    with np.errstate(divide="ignore"):
        return -10 * np.log10(np.average(10 ** (-values / 10), 0, weights))


def _pooled(values: np.ndarray) -> dict[str, float | None]:
    """The means leave infinite scores out. The harmonic one is libvmaf's, of each score plus 1."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else values
    with np.errstate(divide="ignore"):
        harmonic = float(1 / np.mean(1 / (finite + 1)) - 1) if finite.min() > -1 else None
    ends = np.percentile(values, (0, 5, 95, 100), method="inverted_cdf").tolist()
    return dict(zip(_STATISTICS, (float(finite.mean()), harmonic, *ends, None), strict=True))


class Results:
    """``columns`` has each score by frame. ``groups`` names each metric's, luma's first."""

    def __init__(
        self, paired: Paired, scorer: Scorer, frames: Sequence[dict[str, float]], features: bool
    ) -> None:
        self.paired, self.preset = paired, scorer.preset
        self.columns: dict[str, np.ndarray] = {}
        self.groups: dict[str, list[str]] = {}
        raw = {key: np.array([f[key] for f in frames]) for key in frames[0]}
        overall: dict[str, float] = {}
        for metric in scorer.metrics:
            own = {metric.spec: raw[metric.spec]} if metric.spec in raw else {}
            more = {}
            if isinstance(metric, vmaf.VMAF):
                more = {column(metric, name): raw[column(metric, name)] for name in vmaf.FEATURES}
                moved = vmaf.least_motion(torch.from_numpy(raw[CHANGE]))
                more[column(metric, "motion2")] = moved.numpy()
                table = torch.from_numpy(np.stack(list(more.values()), 1))
                own[metric.spec] = torch.cat([*map(metric.predict, table.split(256))]).numpy()
            elif not own:
                names = [column(metric, part) for part in PLANES[: len(scorer.sizes)]]
                own = {name: raw[name] for name in names}
                if len(names) > 1 and self.preset != "libvmaf":
                    planes, is_psnr = np.stack(list(own.values())), metric.name == "psnr"
                    mixed = (
                        _mean_decibels(planes, scorer.sizes)
                        if is_psnr
                        else np.average(planes, 0, scorer.sizes)
                    )
                    own[column(metric, "all")] = mixed
            if metric.name == "psnr":
                overall |= {name: float(_mean_decibels(values)) for name, values in own.items()}
                most = 6 * scorer.bits + 12 if self.preset == "libvmaf" else np.inf
                own = {name: values.clip(max=most) for name, values in own.items()}
            self.groups[metric.spec] = list(own)
            self.columns |= own | (more if features else {})
        self.pooled = {name: _pooled(values) for name, values in self.columns.items()}
        for name, value in overall.items():
            self.pooled[name]["of_mean_mse"] = value
            self.pooled[name] |= {"mean": value} if self.preset == "ffmpeg" else {}
        self.left_out = {
            name: count
            for name, values in self.columns.items()
            if 0 < (count := int(np.isinf(values).sum())) < len(values)
            and not (name in overall and self.preset == "ffmpeg")
        }
        self.numbers = range(paired.starts[0], paired.starts[0] + paired.length)

    def _rows(self) -> list[list]:
        cells = zip(self.numbers, *(v.tolist() for v in self.columns.values()), strict=True)
        return [["frame", *self.columns], *map(list, cells)]

    def _summary(self) -> list[list]:
        rows = [[key, *(own[key] for own in self.pooled.values())] for key in _STATISTICS]
        return [row for row in rows if any(cell is not None for cell in row[1:])]

    def summary(self) -> str:
        return files.aligned([[f"{len(self.numbers)} frames", *self.columns], *self._summary()])

    def formatted(self, kind: str) -> str | bytes:
        header, *cells = rows = self._rows()
        if kind in ("csv", "tsv"):
            return tables.to_csv(rows, "," if kind == "csv" else "\t")
        if kind == "xlsx":
            return tables.to_xlsx(rows)
        if kind == "table":
            return files.aligned(rows + self._summary())
        paths = [str(clip.path) for clip in self.paired.clips] + [None]
        return files.to_json({
            "format": FORMAT, "version": VERSION, "distorted": paths[0], "reference": paths[1],
            "preset": self.preset, "frames": [dict(zip(header, row, strict=True)) for row in cells],
            "pooled": self.pooled, "left_out": self.left_out, "problems": self.paired.problems,
        })  # fmt: skip

    def plot(self, kind: str) -> bytes:
        from torchiqa.report import figures

        figure = figures.new_figure(9, 0.5 + 2.1 * len(self.groups))
        panels = figure.subplots(len(self.groups), sharex=True, squeeze=False)[:, 0]
        for axes, (spec, names) in zip(panels, self.groups.items(), strict=True):
            for name in names:
                label = f"{name.partition(':')[0]}, mean {self.pooled[name]['mean']:.4g}"
                label += " (gaps are infinite)" * bool(np.isinf(self.columns[name]).any())
                style = ".-" if len(self.numbers) < 100 else "-"
                axes.plot(
                    self.numbers, self.columns[name], style, lw=1, label=figures.literal(label)
                )
            axes.set_title(figures.literal(spec), fontsize=10, loc="left")
            axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
            axes.grid(alpha=0.25)
        panels[-1].set_xlabel("frame")
        panels[-1].xaxis.get_major_locator().set_params(integer=True)
        return figures.to_bytes(figure, kind)
