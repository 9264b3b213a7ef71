"""A batch of walks along the held metric's level set, each from its own start."""

from functools import partial

import torch
from torch import Tensor

from torchiqa.competition import steps as stepping
from torchiqa.competition.contender import Contender
from torchiqa.competition.level_set import correct, root_mean_square

HOLD, HOLD_ROUNDED = 1e-5, 1e-3
"""The relative drift that the held metric never exceeds, and the same for 8-bit images."""
PATIENCE = 40
"""Progress is judged over so many steps."""
_TRIES, _TRIES_UNSEEN = 8, 4
"""Corrections in a step. A GPU makes a fixed number."""
_GUIDED_STEPS = 200


class Walker:
    """Each walk's best image so far is ``images.best``, and its two values ``values[-1]``.

    ``values[0]`` gives the level that is held. ``origin`` is the reference on [0, 1].
    """

    def __init__(
        self, vary: Contender, hold: Contender, origin: Tensor, start: Tensor, upward: list[bool]
    ) -> None:
        self.vary, self.hold, self.start, x = vary, hold, start, start
        self.distance = root_mean_square(x - origin)
        signs = [1 if up == vary.metric.higher_is_better else -1 for up in upward]
        self.sign = stepping.column(x.new_tensor(signs))
        self._guided = x.new_tensor(upward).bool() if vary.has_guide and any(upward) else None
        self.values = [torch.cat([vary.value(x), hold.value(x)], 1)]
        self.images = stepping.Images(x, x, torch.zeros_like(x), torch.ones_like(x))
        self.pace = stepping.column(x.new_tensor([[stepping.FIRST_STEP, 0, 1, 1]] * len(x)))
        self._allowed: Tensor | None = None

    def active(self) -> Tensor:
        return self.pace[:, 2, 0, 0] > 0.5

    def advance(self) -> None:
        images, values, on_cpu = self.images, self.values, self.start.is_cpu
        if self._allowed is None:
            self._allowed = HOLD / 2 * values[0][:, 1:].abs()
        guided = self._guided if len(values) <= _GUIDED_STEPS else None
        before, slope = self.vary.with_gradient(images.x, guided)
        _, normal = self.hold.with_gradient(images.x, None)
        step = stepping.propose(images, slope, normal, self.pace, self.sign, self._allowed)
        trial, correction = correct(
            partial(stepping.placed, *step.path),
            self.hold.value,
            values[0][:, 1:],
            step.correction,
            _TRIES if on_cpu else _TRIES_UNSEEN,
            may_wait=on_cpu,
        )
        value = self.vary.value(trial)
        merit = value if guided is None else self.vary.value(trial, guided)
        judged = len(values) > PATIENCE + _GUIDED_STEPS * self.vary.has_guide
        so_far = values[0], values[-1], *([values[1 - PATIENCE]] if judged else ())
        found = stepping.verdict(
            value, merit, before, correction, step.size, self.pace, self.sign, self.distance,
            *so_far,
        )  # fmt: skip
        flags, self.pace, latest = stepping.column(found).split((3, 4, 2), 1)
        moved = stepping.accepted(images.x, images.best, step.velocity, trial, flags)
        self.images = stepping.Images._make((*moved.chunk(3, 1), step.power))
        values.append(latest)

    def promise(self) -> Tensor:
        """What the slope within the level set would add to each best image over a long step.

        That step is as long as the start's distance from the reference. At an optimum it adds 0.
        """
        x = self.images.best
        slope, normal = self.vary.gradient(x) * self.sign, self.hold.gradient(x)
        free = ((x > 0) & (x < 1)).to(x.dtype)
        for _ in range(4):  # Which pixels have room depends on the direction.
            lean = normal * free
            share = (lean * slope).sum((1, 2, 3), True) / lean.square().sum((1, 2, 3), True)
            along = slope - share.nan_to_num(0, 0, 0) * normal
            free = (torch.where(along > 0, 1 - x, x) > 1 / 512).to(x.dtype)
        return (root_mean_square(along * free) * x.shape[1:].numel() * self.distance).flatten()
