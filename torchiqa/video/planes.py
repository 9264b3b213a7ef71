"""What each metric is given of a frame, and the values that it makes of one."""

import copy
import math
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core import filters
from torchiqa.core.inputs import color
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.metric import Metric
from torchiqa.metrics.full import vmaf
from torchiqa.transforms.resize import resize
from torchiqa.video.clips import Clip, Frame
from torchiqa.video.pairing import Paired

PLANES = ("y", "cb", "cr")
CHANGE = "change"
"""The key of the reference's change since the frame before."""
_RED_AND_BLUE = {"601": (0.299, 0.114), "709": (0.2126, 0.0722), "2020": (0.2627, 0.0593)}


def column(metric: Metric, part: str) -> str:
    """Such as ``ssim_cb:window=7``."""
    name, colon, options = metric.spec.partition(":")
    return f"{name}_{part}{colon}{options}"


def ffmpeg_ssim(x: Tensor, y: Tensor, peak: float) -> Tensor:
    """Flat 8×8 windows at a step of 4, unbiased variances, and a 64th of the first constant."""
    if min(x.shape[2:]) < 8:
        raise ValueError("ffmpeg's SSIM needs planes of at least 8×8. Leave out the preset.")
    total, gap = (x.float() + y.float()) / peak - 1, (x.float() - y.float()) / peak
    terms = torch.cat([total, gap, total.square(), gap.square()], 1)
    means = filters.correlate(terms, filters.separable(filters.box(8)), "valid", 4)
    total, gap, power, error = means.unbind(1)
    common, apart = ((p - m.square()) * 64 / 63 for p, m in ((power, total), (error, gap)))
    light = 1 - 2 * gap.square() / ((total + 1).square() + gap.square() + 2e-4 / 64)
    return (light * (1 - 2 * apart / (common + apart + 18e-4))).mean((1, 2))


class Scorer:
    """PSNR and SSIM get each plane. Metrics that need colour get RGB, and the others luma."""

    def __init__(
        self,
        metrics: Sequence[Metric],
        paired: Paired,
        preset: str | None,
        matrix: str | None,
        device: torch.device,
    ) -> None:
        self.metrics, self.clips, self.preset, self.device = metrics, paired.clips, preset, device
        reference = self.clips[-1]
        self.bits = max(clip.layout.bits for clip in self.clips)
        self.peak, self.step = 2**self.bits - 1, 2 ** (self.bits - 8)
        alike = self.clips[0].layout.chroma == reference.layout.chroma
        self.sizes = [math.prod(shape) for shape in reference.layout.shapes()][: 3 if alike else 1]
        guess = "709" if reference.layout.height > 576 else "601"
        self.matrix = matrix or reference.matrix or self.clips[0].matrix or guess
        self._copies = [self._for_planes(metric) for metric in metrics]

    @staticmethod
    def wants_rgb(metric: Metric) -> bool:
        colored = metric.sees_color or "luma" not in metric.colors or metric.color not in COLORS
        return colored or bool(metric.encoding)

    @classmethod
    def by_plane(cls, metric: Metric) -> bool:
        return metric.name in ("psnr", "ssim") and not cls.wants_rgb(metric)

    def notices(self) -> Iterator[str]:
        if names := [metric.name for metric in self.metrics if self.wants_rgb(metric)]:
            yield (
                f"{' and '.join(names)} got RGB, by the matrix of BT.{self.matrix}. "
                "--matrix changes that."
            )

    def _for_planes(self, metric: Metric) -> Metric:
        if metric.data_range is not None:
            raise ValueError(f"{metric.spec}: a video's depth gives its range. Drop data_range.")
        if self.preset and self.by_plane(metric) and metric.spec != metric.name:
            raise ValueError(f"--preset {self.preset} fixes {metric.name}. Drop its options.")
        if metric.encoding and isinstance(metric, vmaf.VMAF):
            raise ValueError("VMAF on video takes the coded luma. Drop encoding.")
        twin = copy.deepcopy(metric).to(self.device)
        if not self.wants_rgb(metric) and metric.color.startswith("y601"):
            twin.color = "luma"  # The plane is studio-range luma already.
        if self.preset == "libvmaf" and metric.name == "ssim":
            twin.downsample = "auto"
        return twin

    def _coded(self, frame: Frame, clip: Clip) -> list[Tensor]:
        planes = [torch.from_numpy(plane)[None, None].to(self.device) for plane in frame]
        if clip.layout.bits < self.bits:
            planes = [plane.float() * 2 ** (self.bits - clip.layout.bits) for plane in planes]
        if clip.layout[:2] != (size := self.clips[-1].layout[:2]):
            shapes = clip.layout._replace(width=size[0], height=size[1]).shapes()
            scaled = (resize(p.float(), s, "bicubic") for p, s in zip(planes, shapes, strict=True))
            planes = [plane.round().clamp(0, self.peak) for plane in scaled]
        return planes

    def _rgb(self, planes: list[Tensor], clip: Clip) -> Tensor:
        ranges = (0, self.peak, self.peak) if clip.full_range else (16, 219, 224)
        black, tall, wide = (n * (1 if clip.full_range else self.step) for n in ranges)
        y, *chroma = (plane.float() for plane in planes)
        if not chroma:
            return ((y - black) / tall).clamp(0, 1).expand(-1, 3, -1, -1)
        both = F.interpolate(torch.cat(chroma, 1) - 128 * self.step, y.shape[2:], mode="bilinear")
        red, blue = _RED_AND_BLUE[self.matrix]
        r, b, green = 2 * (1 - red), 2 * (1 - blue), 1 - red - blue
        rows = (1.0, 0.0, r), (1.0, -b * blue / green, -r * red / green), (1.0, b, 0.0)
        return color.mix(torch.cat([(y - black) / tall, both / wide], 1), rows).clamp(0, 1)

    @torch.inference_mode()
    def __call__(self, frames: Sequence[Frame], before: Frame | None) -> dict[str, float]:
        """One frame's values, by column. For VMAF they are its features, and ``CHANGE``."""
        coded = list(map(self._coded, frames, self.clips))
        lumas, found = [planes[0] for planes in coded], {}
        rgb: list[Tensor] = []
        for named, metric in zip(self.metrics, self._copies, strict=True):
            given = 1 + metric.needs_reference
            if self.wants_rgb(metric):
                rgb = rgb or list(map(self._rgb, coded, self.clips))
                found[named.spec] = metric(*rgb[:given])
            elif self.by_plane(metric):
                for part, x, y in zip(PLANES[: len(self.sizes)], *coded, strict=False):
                    theirs = self.preset == "ffmpeg" and metric.name == "ssim"
                    value = (
                        ffmpeg_ssim(x, y, self.peak)
                        if theirs
                        else metric(x, y, data_range=self.peak)
                    )
                    found[column(named, part)] = value
            elif isinstance(metric, vmaf.VMAF):
                x, y = (luma.float() / (255 * self.step) for luma in lumas)
                features = metric.features(x, y).unbind(1)
                found |= {column(named, k): v for k, v in zip(vmaf.FEATURES, features, strict=True)}
                if CHANGE not in found:
                    last = lumas[1] if before is None else self._coded(before[:1], self.clips[1])[0]
                    found[CHANGE] = vmaf.motion(lumas[1].float(), last.float()) / self.step
            else:
                found[named.spec] = metric(*lumas[:given], data_range=self.peak)
        values = torch.cat([value.float() for value in found.values()]).tolist()
        return dict(zip(found, values, strict=True))
