"""The error in the change between frames."""

import torch
from torch import Tensor

from torchiqa.core import safe
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.metric import About, Metric


class Flicker(Metric):
    r"""How much the change from each frame to the next differs from the reference's.

    It misses any error that stays the same, so add it to another loss.

    $$\operatorname{mean} \left|(x_t - x_{t-1}) - (y_t - y_{t-1})\right|$$

    It takes clips, (N, T, C, H, W), and is in the reference's units. Under a mask, a pixel needs
    both of its frames. A frame with no change of its own, such as the first, gets the clip's mean.

    >>> blinking = torch.tensor([0.0, 0.5, 0.5]).view(1, 3, 1, 1, 1)
    >>> Flicker()(blinking, torch.zeros(1, 3, 1, 1, 1))
    tensor([[0.2500, 0.5000, 0.0000]])
    """

    name = "flicker"
    kind = "clip"
    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    takes_mask = pointwise = _in_own_units = True
    about = About("", "0 to 2 L", verified="closed form", caveat="for tensors of clips")

    video = Metric.video.but(default=True)

    def _configure(self) -> None:
        super()._configure()
        if not self.video:
            raise ValueError("flicker compares the frames of a clip, so it needs video=True.")

    def score(self, pair: Pair) -> Tensor:
        if pair.frames < 2:
            raise ValueError("flicker needs clips of two frames or more: (N, T, C, H, W).")
        x, y = pair.planes()
        errors = (x - y) * pair.unit
        changes = errors.unflatten(0, (-1, pair.frames)).diff(dim=1).abs()
        if pair.mask is None:
            totals = changes.flatten(2).mean(2)
            counts = torch.ones_like(totals)
        else:
            mask = pair.mask.expand_as(errors).unflatten(0, (-1, pair.frames))
            both = mask[:, 1:].minimum(mask[:, :-1])
            totals, counts = (changes * both).flatten(2).mean(2), both.flatten(2).mean(2)
        overall = safe.divide(totals.sum(1, keepdim=True), counts.sum(1, keepdim=True))
        return torch.cat([overall, safe.divide(totals, counts, overall)], 1).flatten()
