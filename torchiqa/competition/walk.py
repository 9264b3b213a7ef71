"""The walk along the held metric's level set.

A saved walk is a file of ``io.arrays``. Its header has the two specs, the goals and the range. Its
arrays are the reference, the start, both metrics' history as ``values``, and those in ``_STATE``.
"""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchiqa.competition.contender import Contender, SynthesisError, in_range
from torchiqa.competition.level_set import correct, dot, normalised, rounded, tangent
from torchiqa.core import checks, filters, shapes
from torchiqa.core.filters import correlate
from torchiqa.factory import MetricLike, create_known, resolve
from torchiqa.io.arrays import load_arrays, save_arrays
from torchiqa.io.atomic import PathLike
from torchiqa.report.progress import progress_bar
from torchiqa.scoring.job import Progress

FORMAT, VERSION = "torchiqa-synthesis", 1
HOLD, HOLD_ROUNDED = 1e-5, 1e-3
"""The relative drift that the held metric never exceeds, and the same for 8-bit images."""
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.01, 0.2, 1e-7
_GROWTH, _SHRINKAGE, _MOMENTUM, _MEMORY = 1.03, 0.7, 0.95, 0.95
_COARSE, _COARSE_DECAY = 20, 0.985
"""Early steps favour coarse changes by this much, which finds far better optima."""
_BLUR = filters.separable(filters.gaussian(13, 3))
_PATIENCE, _STALLED = 40, 1e-4
"""A run has converged when that many steps add less than this share of its whole gain."""
_FLOOR, _FLOOR_DECAY = 0.03, 0.985
"""The least step, as a share of the start's distance from the reference, and its fall per step."""
_GUIDED_STEPS = 200
_LEAST_MOVE = 0.02
"""An image that moved less than this share of its distance from the reference is stuck."""
_STATE = ("x", "best", "velocity", "power", "step", "bend", "active")


class Synthesis:
    """A batch of syntheses from ``synthesize``, which can be run further, saved and loaded.

    ``image`` and ``start`` are (B, C, H, W). ``history["vary"]`` and ``history["hold"]`` are
    (steps + 1, B). ``goals`` and ``status`` have one entry per image.
    """

    def __init__(
        self,
        reference: Tensor,
        start: Tensor,
        vary: MetricLike,
        hold: MetricLike,
        goals: Sequence[str],
        span: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self.reference, self.goals, self._start, self._span = reference, list(goals), start, span
        self._vary, self._hold = (
            Contender(resolve(m), reference, start, span) for m in (vary, hold)
        )
        self.vary, self.hold = self._vary.metric, self._hold.metric
        low, high = span if reference.is_floating_point() else shapes.default_range(reference.dtype)
        x = start.flatten(1)
        _, self._distance = normalised(x - (reference.flatten(1).to(x.dtype) - low) / (high - low))
        self._sign = x.new_tensor(
            [[1 if (goal == "best") == self.vary.higher_is_better else -1] for goal in goals]
        )
        upward = [goal == "best" for goal in goals]
        self._guided = x.new_tensor(upward).bool() if self._vary.has_guide and any(upward) else None
        self._values = [torch.cat([self._vary.value(x), self._hold.value(x)], 1)]
        for metric, first in zip((self.vary, self.hold), self._values[0].T, strict=True):
            if not first.isfinite().all():
                raise SynthesisError(
                    f"{metric.spec} is not finite at the start. Start from a stronger distortion."
                )
        self._x, self._velocity, self._power = x, torch.zeros_like(x), torch.ones_like(x)
        self._best = x
        self._step = torch.full_like(self._sign, _FIRST_STEP)
        self._bend = torch.zeros_like(self._sign)
        self._active = torch.ones_like(self._sign, dtype=torch.bool)

    @property
    def start(self) -> Tensor:
        return in_range(self._start.clone(), self._span)

    @property
    def image(self) -> Tensor:
        return in_range(self._best.view(self._start.shape).clone(), self._span)

    @property
    def history(self) -> dict[str, Tensor]:
        return dict(zip(("vary", "hold"), torch.stack(self._values).unbind(2), strict=True))

    @property
    def status(self) -> list[str]:
        """``"converged"``; ``"running"`` if more steps may help; ``"stuck"`` if it never moved."""
        first, last = self._values[0][:, 0], self._values[-1][:, 0]
        moved = (last - first).abs() > 3 * HOLD * first.abs()
        if len(self._values) > _PATIENCE:
            _, travelled = normalised(self._best - self._start.flatten(1))
            moved &= (travelled > _LEAST_MOVE * self._distance)[:, 0]
        else:
            moved |= self._active[:, 0]
        return [
            "stuck" if not m else "running" if a else "converged"
            for m, a in zip(moved.tolist(), self._active[:, 0].tolist(), strict=True)
        ]

    def run(self, steps: int = 300, progress: bool | Progress = False) -> "Synthesis":
        """Take up to ``steps`` more steps."""
        with progress_bar("Synthesising") if progress is True else nullcontext(progress) as report:
            for done in range(1, checks.require_integer("steps", steps) + 1):
                if not self._active.any():
                    break
                self._advance()
                if report:
                    report(done, steps)
            if report:
                report(steps, steps)
        return self

    def _advance(self) -> None:
        x, values, target = self._x, self._values[-1], self._values[0][:, 1:]
        guided = self._guided if len(self._values) <= _GUIDED_STEPS else None
        before, slope = self._vary.with_gradient(x, guided)
        rise, _ = normalised(slope * self._sign)
        normal, steepness = normalised(self._hold.gradient(x))
        scale = self._power.rsqrt()
        # Momentum and a per-pixel scale, as in Adam, but on the gradient within the level set.
        along, free = tangent(x, rise, normal, scale)
        along, size = normalised(along * free)
        velocity = self._velocity.lerp(along, 1 - _MOMENTUM)
        room = scale.sqrt_().mul_(free)
        lean, direction = self._conditioned(normal, room), self._conditioned(velocity, room)
        length = dot(lean, normal).clamp(min=1e-30)
        direction, _ = normalised(
            direction.addcmul_(lean, dot(direction, normal) / length, value=-1)
        )
        moved = torch.addcmul(x, direction, self._step)
        # The level set curves, so the correction grows with the step's square: start from the last.
        tolerance = torch.where(self._active, HOLD / 2 * target.abs(), torch.inf)
        trial, t, error = correct(
            lambda t: torch.addcmul(moved, lean, t).clamp_(0, 1),
            lambda images: self._hold.value(images) - target,
            self._bend * self._step.square(),
            length * steepness,
            tolerance,
            tries=8,
        )
        found = torch.cat([self._vary.value(trial), target + error], 1)
        merit = found[:, :1] if guided is None else self._vary.value(trial, guided)
        # Parallel gradients leave only rounding noise to follow.
        self._active = self._active & (size > 1e-4)
        held = self._active & (error.abs() <= tolerance) & merit.isfinite()
        better = held & ((merit - before) * self._sign > 0)
        # Kinks and jumps would shrink the step to nothing. So it has a falling floor, at which the
        # walk goes on even downhill, and the best image so far is kept apart.
        floor = _FLOOR * self._distance * _FLOOR_DECAY ** len(self._values)
        at_floor = self._step <= floor / _FLOOR_DECAY**2
        record = held & ((found - values)[:, :1] * self._sign > 0)
        self._x = torch.where(better | (held & at_floor), trial, x)
        self._best = torch.where(record, trial, self._best)
        self._velocity = velocity * (better | at_floor)
        self._power = self._power.lerp(along.square_().add_(1e-4), 1 - _MEMORY)
        self._bend = t / self._step.square() * held
        step = self._step * torch.where(better, _GROWTH, _SHRINKAGE)
        self._step = step.maximum(floor).clamp(_SHORTEST_STEP, _LONGEST_STEP)
        self._values.append(torch.where(record, found, values))
        if len(self._values) > _PATIENCE + _GUIDED_STEPS * self._vary.has_guide:
            lately, overall = (
                self._values[-1][:, :1] - self._values[i][:, :1] for i in (-_PATIENCE, 0)
            )
            self._active = self._active & (lately.abs() > _STALLED * overall.abs())

    def _conditioned(self, gradient: Tensor, room: Tensor) -> Tensor:
        scaled = (gradient * room).view(self._start.shape)
        coarse = correlate(scaled, _BLUR, "symmetric")
        return (
            scaled.add_(coarse, alpha=_COARSE * _COARSE_DECAY ** len(self._values))
            .flatten(1)
            .mul_(room)
        )

    def rounded(self) -> Tensor:
        """The images as uint8, corrected after rounding. It warns if the hold then exceeds 1e-3."""
        target = self._values[0][:, 1:]
        best, least = rounded(
            self._best,
            lambda images: self._hold.value(images) - target,
            self._hold.gradient,
            HOLD_ROUNDED / 5 * target.abs(),
        )
        if not (least <= HOLD_ROUNDED * target.abs()).all():
            drift = float((least / target.abs()).max())
            warnings.warn(
                f"In 8 bits, {self.hold.spec} drifts by {drift:.1e}. Start from a "
                "stronger distortion.",
                stacklevel=2,
            )
        return (best * 255).round().to(torch.uint8).view(self._start.shape)

    def save(self, path: PathLike) -> None:
        """Write all that ``load`` needs to go on exactly where this stopped."""
        header = {
            "vary": self.vary.spec,
            "hold": self.hold.spec,
            "goals": self.goals,
            "span": self._span,
        }
        tensors = {
            "reference": self.reference,
            "start": self._start,
            "values": torch.stack(self._values),
        }
        tensors |= {name: getattr(self, f"_{name}") for name in _STATE}
        save_arrays(path, FORMAT, VERSION, header, {name: t.cpu() for name, t in tensors.items()})

    @classmethod
    def load(
        cls,
        path: PathLike,
        vary: MetricLike | None = None,
        hold: MetricLike | None = None,
        device: Any = "cpu",
    ) -> "Synthesis":
        """Outside metrics must be passed again, for a file never imports code."""
        header, arrays = load_arrays(path, FORMAT, VERSION)
        tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
        metrics = []
        for role, given in (("vary", vary), ("hold", hold)):
            metric = create_known(header[role]) if given is None else resolve(given)
            if metric is None or metric.spec != header[role]:
                raise ValueError(
                    f"{path} was made with {role}={header[role]}. Pass that metric as {role}=."
                )
            metrics.append(metric)
        loaded = cls(
            tensors["reference"],
            tensors["start"],
            metrics[0],
            metrics[1],
            header["goals"],
            tuple(header["span"]),
        )
        loaded._values = list(tensors["values"])
        for name in _STATE:
            setattr(loaded, f"_{name}", tensors[name])
        return loaded

    def complaint(self) -> str | None:
        """Why some images are still their starts, if any are."""
        if not (stuck := self.status.count("stuck")):
            return None
        return (
            f"{self.vary.spec} cannot be moved while {self.hold.spec} is held ({stuck} of "
            f"{len(self.goals)} images): one has no gradient there or jumps, or the two measure "
            "the same thing. Try another start or level, and leave out options that round, such "
            "as luma8."
        )
