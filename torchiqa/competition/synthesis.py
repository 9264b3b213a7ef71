"""MAD synthesis (Wang and Simoncelli 2008): push one metric while another is held fixed."""

import sys
import warnings
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from torchiqa.competition.contender import MOST_SEED, MOST_STEPS, SynthesisError
from torchiqa.competition.starts import DEFAULT_LEVELS, make_start
from torchiqa.competition.walk import Synthesis
from torchiqa.core import checks
from torchiqa.core.inputs import shapes
from torchiqa.factory import MetricLike, resolve
from torchiqa.scoring.job import Progress

MOST_LEVELS = 1000


def synthesize(
    reference: Tensor,
    vary: MetricLike = "ssim",
    hold: MetricLike = "mse",
    goal: str | Sequence[str] = "best",
    start: str | Tensor = "noise",
    steps: int = 300,
    seed: int = 0,
    *,
    level: float | Sequence[float] | None = None,
    data_range: float | tuple[float, float] | None = None,
    progress: bool | Progress | None = None,
    starts: int = 3,
) -> Synthesis:
    """Make ``vary`` as good or as bad as it gets while ``hold`` keeps its value at the start.

    The batch is each image at each level with each goal, goals changing fastest. It raises
    ``SynthesisError`` if no image can move, and warns if some cannot.

    Args:
        reference: The undistorted images.
        vary: The metric that is pushed.
        hold: The metric that is kept fixed.
        goal: ``"best"``, ``"worst"``, or a list of both.
        start: ``"noise"``, ``"blur"``, ``"jpeg"``, or your own distorted images.
        steps: The most steps to take.
        seed: The seed of the noise.
        level: The start's strength, or several: σ out of 255, σ in pixels, or JPEG quality.
        data_range: The range of the reference and the results. Results default to [0, 1].
        progress: A bar, or a function of (done, total). By default a terminal gets a bar.
        starts: The most walks for each image. Noise, blur, JPEG, and changes of contrast and
            brightness are brought to the held level, and the most promising join ``start``.

    >>> from torchiqa import data, read_image
    >>> reference = read_image(data.photograph("camera"))[:, 96:160, 192:256]
    >>> found = synthesize(reference, vary="ssim", hold="mse", goal=["best", "worst"], steps=40)
    >>> (found.history["vary"][-1] > found.history["vary"][0]).tolist()
    [True, False]
    """
    checks.require_integer("steps", steps, 0, MOST_STEPS)
    checks.require_integer("seed", seed, 0, MOST_SEED)
    reference = shapes.as_batch(reference, "reference", 4).detach()
    goals = [
        checks.require_choice("goal", g, ("best", "worst"))
        for g in ([goal] if isinstance(goal, str) else goal)
    ]
    ranged = {} if data_range is None else {"data_range": data_range}
    metrics = [resolve(metric, **ranged) for metric in (vary, hold)]
    reader = resolve("mse", data_range=data_range or metrics[0].data_range or metrics[1].data_range)
    dtype = torch.float64 if reference.dtype == torch.float64 else torch.float32

    def unit(images: Tensor) -> Tensor:
        low, high = reader._value_range(images.dtype)
        return (images.detach().to(reference.device, dtype) - low) / (high - low)

    scaled = unit(reference)
    if not (scaled.min() >= -1e-3 and scaled.max() <= 1 + 1e-3):
        raise ValueError("The reference has values outside its range, or NaN. Set data_range.")
    if isinstance(start, str):
        kind = checks.require_choice("start", start, DEFAULT_LEVELS)
        levels = (
            level
            if isinstance(level, Sequence)
            else [DEFAULT_LEVELS[kind] if level is None else level]
        )
        checks.require_integer("the number of levels", len(levels), 1, MOST_LEVELS)
        begun = torch.stack(
            [make_start(image, kind, amount, seed) for image, amount in product(scaled, levels)]
        )
    else:
        begun = unit(shapes.as_batch(start, "start", 4))
        shapes.require_match(begun, scaled)
        if level is not None or not (begun.min() >= -0.5 and begun.max() <= 1.5):
            raise ValueError("Your own start takes no level, and must be in the reference's range.")
    begun = begun.clamp(0, 1).repeat_interleave(len(goals), 0).contiguous()
    if len(reference) > 1:
        reference = reference.repeat_interleave(len(begun) // len(reference), 0)
    if reference.is_floating_point() or reader.data_range:
        reference = reference.to(dtype)
    found = Synthesis(
        reference,
        begun,
        metrics[0],
        metrics[1],
        goals * (len(begun) // len(goals)),
        reader._value_range(dtype),
        starts,
    )
    found.run(steps, sys.stderr.isatty() if progress is None else progress)
    if complaint := found.complaint():
        if set(found.status) == {"stuck"}:
            raise SynthesisError(complaint)
        warnings.warn(complaint, stacklevel=2)
    return found
