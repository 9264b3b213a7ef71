"""The walk along the held metric's level set.

A saved walk is a file of ``io.arrays``. Its header has the two specs, the goals and the range. Its
arrays are the reference, the start, both metrics' history as ``values``, each of ``steps.Images``
with an image in each row, and the columns in ``_PACE``.
"""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchiqa.competition import steps as stepping
from torchiqa.competition.contender import Contender, SynthesisError, in_range
from torchiqa.competition.level_set import correct, root_mean_square, rounded
from torchiqa.core import checks, shapes
from torchiqa.factory import MetricLike, create_known, resolve
from torchiqa.io.arrays import load_arrays, save_arrays
from torchiqa.io.atomic import PathLike
from torchiqa.report.progress import progress_bar
from torchiqa.scoring.job import Progress

FORMAT, VERSION = "torchiqa-synthesis", 1
HOLD, HOLD_ROUNDED = 1e-5, 1e-3
"""The relative drift that the held metric never exceeds, and the same for 8-bit images."""
_PATIENCE = 40
"""Convergence is judged over so many steps."""
_TRIES, _TRIES_UNSEEN, _STEPS_UNSEEN = 8, 4, 10
"""Corrections in a step. A GPU makes a fixed number, and is asked every few steps if it is done."""
_GUIDED_STEPS = 200
_LEAST_MOVE = 0.02
"""An image that moved less than this share of its distance from the reference is stuck."""
_PACE = ("step", "bend", "active")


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
        x = start
        self._distance = root_mean_square(x - (reference.to(x.dtype) - low) / (high - low))
        signs = [1 if (goal == "best") == self.vary.higher_is_better else -1 for goal in goals]
        self._sign = stepping.column(x.new_tensor(signs))
        upward = [goal == "best" for goal in goals]
        self._guided = x.new_tensor(upward).bool() if self._vary.has_guide and any(upward) else None
        self._values = [torch.cat([self._vary.value(x), self._hold.value(x)], 1)]
        for metric, first in zip((self.vary, self.hold), self._values[0].unbind(1), strict=True):
            if not first.isfinite().all():
                raise SynthesisError(
                    f"{metric.spec} is not finite at the start. Start from a stronger distortion."
                )
        self._allowed = HOLD / 2 * self._values[0][:, 1:].abs()
        self._images = stepping.Images(x, x, torch.zeros_like(x), torch.ones_like(x))
        self._pace = stepping.column(x.new_tensor([[stepping.FIRST_STEP, 0, 1, 1]] * len(x)))

    def _active(self) -> Tensor:
        return self._pace[:, 2, 0, 0] > 0.5

    def _stacked(self) -> Tensor:
        return torch.stack(self._values).flatten(2)

    @property
    def start(self) -> Tensor:
        return in_range(self._start.clone(), self._span)

    @property
    def image(self) -> Tensor:
        return in_range(self._images.best.clone(), self._span)

    @property
    def history(self) -> dict[str, Tensor]:
        return dict(zip(("vary", "hold"), self._stacked().unbind(2), strict=True))

    @property
    def status(self) -> list[str]:
        """``"converged"``; ``"running"`` if more steps may help; ``"stuck"`` if it never moved."""
        first, last = self._values[0][:, 0, 0, 0], self._values[-1][:, 0, 0, 0]
        moved = (last - first).abs() > 3 * HOLD * first.abs()
        if len(self._values) > _PATIENCE:
            travelled = root_mean_square(self._images.best - self._start)
            moved &= (travelled > _LEAST_MOVE * self._distance).flatten()
        else:
            moved |= self._active()
        return [
            "stuck" if not m else "running" if a else "converged"
            for m, a in zip(moved.tolist(), self._active().tolist(), strict=True)
        ]

    def run(self, steps: int = 300, progress: bool | Progress = False) -> "Synthesis":
        """Take up to ``steps`` more steps."""
        with progress_bar("Synthesising") if progress is True else nullcontext(progress) as report:
            for done in range(1, checks.require_integer("steps", steps) + 1):
                asked = self._start.is_cpu or len(self._values) % _STEPS_UNSEEN == 0
                if asked and not self._active().any():
                    break
                self._advance()
                if report:
                    report(done, steps)
            if report:
                report(steps, steps)
        return self

    def _advance(self) -> None:
        images, values, on_cpu = self._images, self._values, self._start.is_cpu
        guided = self._guided if len(values) <= _GUIDED_STEPS else None
        before, slope = self._vary.with_gradient(images.x, guided)
        _, normal = self._hold.with_gradient(images.x, None)
        step = stepping.propose(images, slope, normal, self._pace, self._sign, self._allowed)
        trial, correction = correct(
            partial(stepping.placed, *step.path),
            self._hold.value,
            values[0][:, 1:],
            step.correction,
            _TRIES if on_cpu else _TRIES_UNSEEN,
            may_wait=on_cpu,
        )
        value = self._vary.value(trial)
        merit = value if guided is None else self._vary.value(trial, guided)
        judged = len(values) >= _PATIENCE + _GUIDED_STEPS * self._vary.has_guide
        so_far = values[0], values[-1], *([values[1 - _PATIENCE]] if judged else ())
        found = stepping.verdict(
            value, merit, before, correction, step.size, self._pace, self._sign, self._distance,
            *so_far,
        )  # fmt: skip
        flags, self._pace, latest = stepping.column(found).split((3, 4, 2), 1)
        moved = stepping.accepted(images.x, images.best, step.velocity, trial, flags)
        self._images = stepping.Images._make((*moved.chunk(3, 1), step.power))
        values.append(latest)

    def rounded(self) -> Tensor:
        """The images as uint8, corrected after rounding. It warns if the hold then exceeds 1e-3."""
        target = self._values[0][:, 1:]
        best, least = rounded(
            self._images.best,
            self._hold.value,
            self._hold.gradient,
            target,
            HOLD_ROUNDED / 5 * target.abs(),
        )
        if not (least <= HOLD_ROUNDED * target.abs()).all():
            drift = float((least / target.abs()).max())
            warnings.warn(
                f"In 8 bits, {self.hold.spec} drifts by {drift:.1e}. Start from a "
                "stronger distortion.",
                stacklevel=2,
            )
        return (best * 255).round().to(torch.uint8)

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
            "values": self._stacked(),
        }
        tensors |= {name: images.flatten(1) for name, images in self._images._asdict().items()}
        tensors |= dict(zip(_PACE, self._pace.flatten(1).split(1, 1), strict=False))
        tensors["active"] = tensors["active"].bool()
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
        loaded._values = [stepping.column(values) for values in tensors["values"]]
        images = (tensors[name].reshape(tensors["start"].shape) for name in stepping.Images._fields)
        loaded._images = stepping.Images(*images)
        taken = torch.full_like(tensors["step"], len(loaded._values))
        loaded._pace = stepping.column(torch.cat([*(tensors[name] for name in _PACE), taken], 1))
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
