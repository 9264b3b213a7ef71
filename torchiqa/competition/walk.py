"""A synthesis: for each image, the best of a few walks along the held metric's level set.

A saved one is a file of ``io.arrays``. Its header has the two specs, the goals, the range, the most
``starts`` and each walk's ``origins``. Its arrays are the reference, each walk's start, both
metrics' history as ``values``, each of ``steps.Images`` with a walk in each row, and the columns in
``_PACE``. The rows of the images' own starts come first. Version 1 has only those. Before
version 3, a few specs implied other defaults.
"""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchiqa.competition import rivals
from torchiqa.competition import steps as stepping
from torchiqa.competition.contender import MOST_STEPS, Contender, SynthesisError, in_range
from torchiqa.competition.level_set import root_mean_square, rounded
from torchiqa.competition.walker import HOLD, HOLD_ROUNDED, PATIENCE, Walker
from torchiqa.core import checks
from torchiqa.core.inputs import shapes
from torchiqa.core.placement import pick_device
from torchiqa.factory import MetricLike, create_known, resolve
from torchiqa.io.arrays import load_arrays, save_arrays
from torchiqa.io.atomic import PathLike
from torchiqa.report.progress import progress_bar
from torchiqa.scoring.job import Progress
from torchiqa.stored import upgraded_spec

FORMAT, VERSION = "torchiqa-synthesis", 3
OWN = "start"
_STEPS_UNSEEN = 10
"""A GPU is asked once in so many steps whether it is done."""
_LEAST_MOVE = 0.02
"""An image that moved less than this share of its distance from the reference is stuck."""
_MOST_PROMISE = 0.1
"""At an optimum, the slope that is left promises less than this share of the gain so far."""
_PACE = ("step", "bend", "active")


def _is_whole(header: dict[str, Any], arrays: dict[str, Any]) -> bool:
    """Whether a saved synthesis has all its parts, with their types and sizes."""
    try:
        goals, start, reference = header["goals"], arrays["start"], arrays["reference"]
        origins, (walks, *shape) = header.get("origins", [OWN] * len(goals)), start.shape
        low, high = (checks.require_between("span", end) for end in header["span"])
        checks.require_integer("starts", header.get("starts", 1), 1)
        shapes_due: dict[str, tuple] = dict.fromkeys(
            stepping.Images._fields, (walks, start[0].size)
        )
        shapes_due |= dict.fromkeys(_PACE, (walks, 1))
        shapes_due["values"] = (max(len(arrays["values"]), 1), walks, 2)
        return (
            all(isinstance(text, str) for text in (header["vary"], header["hold"], *origins))
            and set(goals) <= {"best", "worst"}
            and low < high
            and (len(shape), walks, walks % len(goals)) == (3, len(origins), 0)
            and reference.shape in ((1, *shape), (len(goals), *shape))
            and start.dtype in ("float32", "float64")
            and all(array.dtype.kind in "buif" for array in arrays.values())
            and all(arrays[name].shape == due for name, due in shapes_due.items())
            and all(arrays[name].dtype == start.dtype for name in stepping.Images._fields)
        )
    except (ValueError, LookupError, TypeError, ArithmeticError):
        return False


class Synthesis:
    """A batch of syntheses from ``synthesize``, which can be run further, saved and loaded.

    ``image`` and ``start`` are (B, C, H, W). ``history["vary"]`` and ``history["hold"]`` are
    (steps + 1, B). ``goals``, ``status`` and ``origins`` have one entry per image.

    Args:
        reference: One image, or one for each start.
        start: Distorted images on [0, 1]. Each sets the level at which ``hold`` stays.
        vary: The metric that is pushed.
        hold: The metric that is kept fixed.
        goals: For each start, ``"best"`` or ``"worst"``.
        span: The range of a floating-point reference, and of the results.
        starts: The most walks for each image: its own, and those from simple distortions.
    """

    def __init__(
        self,
        reference: Tensor,
        start: Tensor,
        vary: MetricLike,
        hold: MetricLike,
        goals: Sequence[str],
        span: tuple[float, float] = (0.0, 1.0),
        starts: int = 1,
    ) -> None:
        self.reference, self.goals, self._start, self._span = reference, list(goals), start, span
        self.vary, self.hold = resolve(vary), resolve(hold)
        self._starts = checks.require_integer("starts", starts, 1)
        self._walk_from(start, [OWN] * len(start))
        firsts = self._walker.values[0].unbind(1)
        for metric, first in zip((self.vary, self.hold), firsts, strict=True):
            if not first.isfinite().all():
                raise SynthesisError(
                    f"{metric.spec} is not finite at the start. Start from a stronger distortion."
                )

    def _against(self, reference: Tensor) -> tuple[Contender, Contender, Tensor]:
        """Both metrics against these references, and the references on [0, 1]."""
        floats, like = reference.is_floating_point(), self._start
        low, high = self._span if floats else shapes.default_range(reference.dtype)
        vary, hold = (Contender(m, reference, like, self._span) for m in (self.vary, self.hold))
        return vary, hold, (reference.to(like.dtype) - low) / (high - low)

    def _walk_from(self, starts: Tensor, origins: list[str]) -> None:
        lanes, reference = len(starts) // len(self.goals), self.reference
        references = reference.repeat(lanes, 1, 1, 1) if len(reference) > 1 else reference
        upward = [goal == "best" for goal in self.goals] * lanes
        self._walker, self._origins = Walker(*self._against(references), starts, upward), origins

    def _rivals(self, whole: bool = False) -> list[list[rivals.Rival]]:
        """For each image, the most promising simple distortion of each of a few kinds."""
        known: dict[tuple, list[rivals.Rival]] = {}
        chosen = []
        count, tolerance = len(self.goals), HOLD_ROUNDED / 5 if whole else HOLD / 2
        signs, targets = (
            self._walker.sign[:count].flatten().tolist(),
            self._walker.values[0][:count, 1:],
        )
        for k, (sign, target) in enumerate(zip(signs, targets.split(1), strict=True)):
            own = self.reference[k % len(self.reference)][None]
            same = next(j for j, other in enumerate(self.reference) if torch.equal(other, own[0]))
            if (key := (same, float(target))) not in known:
                vary, hold, unit = self._against(own)
                known[key] = rivals.find(unit, vary, hold, target, tolerance * target.abs(), whole)
            kinds: dict[str, rivals.Rival] = {}
            for rival in sorted(known[key], key=attrgetter("value"), reverse=sign > 0):
                kinds.setdefault(rival.kind, rival)
            chosen.append(list(kinds.values())[: self._starts - 1])
        return chosen

    def _add_rivals(self) -> None:
        chosen, first, own = self._rivals(), self._walker.values[0], self._start
        lanes = 1 + max(map(len, chosen))
        rows = [some[k] if k < len(some) else None for k in range(lanes - 1) for some in chosen]
        starts = [own[k % len(own)] if r is None else r.image for k, r in enumerate(rows)]
        origins = [OWN] * len(own) + [rival.kind if rival else OWN for rival in rows]
        self._walk_from(torch.stack([*own, *starts]), origins)
        walker, first = self._walker, first.repeat(lanes, 1, 1, 1)
        begun = walker.values[0]
        level = (begun[:, 1:] - first[:, 1:]).abs() <= HOLD / 2 * first[:, 1:].abs()
        ahead = level & ((begun[:, :1] - first[:, :1]) * walker.sign > 0)
        walker.values = [first, torch.where(ahead, begun, first)]
        best = torch.where(ahead, walker.start, own.repeat(lanes, 1, 1, 1))
        walker.images = walker.images._replace(best=best)
        walker.pace[len(own) :, 2, 0, 0] = own.new_tensor([r is not None for r in rows])

    def _by_lane(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, len(self.goals)))

    def _leaders(self) -> Tensor:
        """For each image, the row of its best walk."""
        walker, count = self._walker, len(self.goals)
        merit = self._by_lane((walker.values[-1][:, :1] * walker.sign).flatten())
        return merit.argmax(0) * count + torch.arange(count, device=merit.device)

    @property
    def start(self) -> Tensor:
        return in_range(self._start.clone(), self._span)

    @property
    def image(self) -> Tensor:
        return in_range(self._walker.images.best[self._leaders()], self._span)

    @property
    def origins(self) -> list[str]:
        """Where each image's walk began: ``"start"``, or a distortion such as ``"blur"``."""
        return [self._origins[row] for row in self._leaders().tolist()]

    @property
    def history(self) -> dict[str, Tensor]:
        values = self._by_lane(torch.stack(self._walker.values, 1).flatten(2))
        merit = values[..., :1] * self._by_lane(self._walker.sign[..., 0])
        best = values.take_along_dim(merit.argmax(0, keepdim=True), 0)[0]
        return {"vary": best[..., 0].T, "hold": best[..., 1].T}

    @property
    def status(self) -> list[str]:
        """For each image, how far to trust it.

        ``"converged"``: no slope is left. ``"stalled"``: the walk gains nothing though there is a
        slope, so better images exist. ``"running"``: more steps may help. ``"stuck"``: it never
        moved.
        """
        walker, rows = self._walker, self._leaders()
        first, last = walker.values[0][rows, 0, 0, 0], walker.values[-1][rows, 0, 0, 0]
        moved = (last - first).abs() > 3 * HOLD * first.abs()
        active = self._by_lane(walker.active()).any(0)
        if len(walker.values) > PATIENCE:
            travelled = root_mean_square(walker.images.best[rows] - self._start)
            moved &= (travelled > _LEAST_MOVE * walker.distance[: len(rows)]).flatten()
        else:
            moved |= active
        level = walker.promise()[rows] <= _MOST_PROMISE * (last - first).abs()
        flags = moved, walker.active()[rows], active, level
        return [
            "stuck" if not m else "converged" if flat and not own else "running" if a else "stalled"
            for m, own, a, flat in zip(*(t.tolist() for t in flags), strict=True)
        ]

    def run(self, steps: int = 300, progress: bool | Progress = False) -> "Synthesis":
        """Go on from where it stopped.

        Args:
            steps: The most steps to take.
            progress: True for a bar, or a function of (done, total).
        """
        with progress_bar("Synthesising") if progress is True else nullcontext(progress) as report:
            for done in range(1, checks.require_integer("steps", steps, 0, MOST_STEPS) + 1):
                taken = len(self._walker.values)
                asked = self._start.is_cpu or taken % _STEPS_UNSEEN == 0
                if asked and not self._walker.active().any():
                    break
                if taken == 1 and self._starts > 1:
                    self._add_rivals()
                    self._walker.advance()
                    del self._walker.values[1]  # Finding them is part of the first step.
                else:
                    self._walker.advance()
                if report:
                    report(done, steps)
            if report:
                report(steps, steps)
        return self

    def rounded(self) -> Tensor:
        """The images as uint8, corrected after rounding. It warns if the hold then exceeds 1e-3.

        Rounding can undo a walk's gain, so every walk and the simple distortions compete again.
        """
        walker = self._walker
        target, found = walker.values[0][:, 1:], []
        limit = HOLD_ROUNDED * target.abs()
        candidates = [walker.images.best, walker.start]
        if len(walker.start) > len(self.goals):
            plain = self._by_lane(walker.start.clone())
            for k, some in enumerate(self._rivals(whole=True)):
                for lane, rival in enumerate(some[: len(plain)]):
                    plain[lane, k] = rival.image
            candidates.append(plain.flatten(0, 1))
        for x in candidates:
            image, error = rounded(x, walker.hold.value, walker.hold.gradient, target, limit / 5)
            merit = (walker.vary.value(image) * walker.sign).nan_to_num(-torch.inf)
            found.append((image, (error / limit).flatten(), merit.flatten()))
        images, errors, merits = (self._by_lane(torch.cat(t)) for t in zip(*found, strict=True))
        held = errors <= 1
        best = torch.where(held.any(0), merits.masked_fill(~held, -torch.inf).argmax(0), 0)
        columns = torch.arange(len(best), device=best.device)
        if not held[best, columns].all():
            drift = float(errors[best, columns].max()) * HOLD_ROUNDED
            warnings.warn(
                f"In 8 bits, {self.hold.spec} drifts by {drift:.1e}. Start from a "
                "stronger distortion.",
                stacklevel=2,
            )
        return (images[best, columns] * 255).round().to(torch.uint8)

    def save(self, path: PathLike) -> None:
        """Write all that ``load`` needs to go on exactly where this stopped.

        Args:
            path: The file to write.
        """
        walker = self._walker
        header = {
            "vary": self.vary.spec,
            "hold": self.hold.spec,
            "goals": self.goals,
            "span": self._span,
            "starts": self._starts,
            "origins": self._origins,
        }
        tensors = {
            "reference": self.reference,
            "start": walker.start,
            "values": torch.stack(walker.values).flatten(2),
        }
        tensors |= {name: images.flatten(1) for name, images in walker.images._asdict().items()}
        tensors |= dict(zip(_PACE, walker.pace.flatten(1).split(1, 1), strict=False))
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
        """A saved synthesis.

        Args:
            path: A file from ``save``.
            vary: The varied metric, if it is not built in: a file never imports code.
            hold: The held one, likewise.
            device: Where to go on.
        """
        header, arrays = load_arrays(path, FORMAT, VERSION)
        if not _is_whole(header, arrays):
            raise ValueError(f"{path} is damaged: its parts are missing or do not fit each other.")
        device = pick_device(device)
        tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
        metrics = []
        for role, given in (("vary", vary), ("hold", hold)):
            if header["version"] < 3 and (spec := upgraded_spec(header[role])) != header[role]:
                header[role] = getattr(create_known(spec), "spec", spec)
            metric = create_known(header[role]) if given is None else resolve(given)
            if metric is None or metric.spec != header[role]:
                raise ValueError(
                    f"{path} was made with {role}={header[role]}. Pass that metric as {role}=."
                )
            metrics.append(metric)
        goals, starts, span = header["goals"], tensors["start"], tuple(header["span"])
        own, most = starts[: len(goals)], header.get("starts", 1)
        loaded = cls(tensors["reference"], own, metrics[0], metrics[1], goals, span, most)
        loaded._walk_from(starts, header.get("origins", [OWN] * len(goals)))
        walker = loaded._walker
        walker.values = [stepping.column(values) for values in tensors["values"]]
        images = (tensors[name].reshape(starts.shape) for name in stepping.Images._fields)
        walker.images = stepping.Images(*images)
        taken = torch.full_like(tensors["step"], len(walker.values))
        walker.pace = stepping.column(torch.cat([*(tensors[name] for name in _PACE), taken], 1))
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
