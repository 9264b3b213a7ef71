"""Pictures of images and maps."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchiqa.io.writing import to_pillow
from torchiqa.report.page import Picture


class Panel(NamedTuple):
    """An image (C, H, W); or, if ``higher_is_better`` is set, a map (1, h, w)."""

    title: str
    pixels: Tensor
    higher_is_better: bool | None = None
    limits: tuple[float, float] | None = None


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def to_bytes(figure: Figure, kind: str = "png", dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def plot(key: str, title: str, figure: Figure, note: str = "") -> Picture:
    """A report's block, which is also written as ``key``.png and ``key``.pdf."""
    image = to_bytes(figure, dpi=150)
    figure.set_layout_engine("none")  # It is laid out now, and that is half of the work.
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse the default, Type 3.
        return Picture(title, image, note, to_bytes(figure, "pdf", 200), key)


def map_limits(values: Tensor, higher_is_better: bool) -> tuple[float, float]:
    """From perfect to the worst value, less the 1% of outliers."""
    finite = values.detach().cpu().numpy()
    low, high = np.nanpercentile(finite, (1, 99))
    if higher_is_better:
        return min(float(low), 0.999), max(float(high), 1.0)
    return min(float(low), 0.0), max(float(high), 1e-6)


def colormap(higher_is_better: bool) -> Any:
    """Damage is dark whichever way the map points."""
    return matplotlib.colormaps["magma" if higher_is_better else "magma_r"]


def heat_map(values: Tensor, higher_is_better: bool, limits: tuple[float, float]) -> Tensor:
    """A (1, h, w) map as an RGB image of the same size."""
    scaled = (values[0].detach().cpu().numpy() - limits[0]) / (limits[1] - limits[0])
    colors = colormap(higher_is_better)(scaled, bytes=True)
    return torch.from_numpy(colors[..., :3]).permute(2, 0, 1)


def draw(axes: Any, panel: Panel) -> None:
    axes.set_title(literal(panel.title), fontsize=10)
    axes.set_axis_off()
    if panel.higher_is_better is None:
        axes.imshow(to_pillow(panel.pixels).convert("RGB"))
        return
    low, high = panel.limits or map_limits(panel.pixels, panel.higher_is_better)
    values = panel.pixels[0].detach().cpu().numpy()
    shown = axes.imshow(values, cmap=colormap(panel.higher_is_better), vmin=low, vmax=high)
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=8)


def panels(rows: Sequence[Sequence[Panel]], size: float = 3.0) -> Figure:
    height, width = rows[0][0].pixels.shape[-2:]
    columns = max(map(len, rows))
    figure = new_figure(size * columns + 0.4, (size * height / width + 0.35) * len(rows))
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            draw(figure.add_subplot(len(rows), columns, i * columns + j + 1), panel)
    return figure
