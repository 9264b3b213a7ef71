"""Total variation (Rudin, Osher and Fatemi 1992), in its anisotropic form."""

from torch import Tensor

from torchiqa.core import filters, safe
from torchiqa.core.cache import numbers
from torchiqa.core.fusion import each, on_pixels, on_sums
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric


@on_pixels
def _sizes(after: Tensor, before: Tensor) -> Tensor:
    return (after - before).abs().sum(1, keepdim=True)


@on_sums
def _total(counts: Tensor, down: Tensor, across: Tensor) -> Tensor:
    return down / counts[:, :1] + across / counts[:, 1:]


class TotalVariation(Metric):
    r"""Total variation: an image's roughness, in its own units. It is a penalty to add to another
    loss.

    It misses the difference between noise and detail.

    $$\sum_{\text{axes}} \operatorname{mean}\,|x_{i + 1} - x_i|$$

    Under a mask, a step weighs as much as the lesser of its two pixels.

    >>> import torch
    >>> TotalVariation()(torch.linspace(0, 1, 11).expand(1, 3, 8, 11))
    tensor([0.1000])
    """

    name = "tv"
    kind = "none"
    needs_reference = higher_is_better = False
    default_color = "channels"
    colors = COLORS
    takes_volumes = takes_mask = spreads_nan = _in_own_units = True
    about = About(
        "Rudin et al. 1992", "0 to 2 L", verified="a peer (kornia)", caveat="a penalty, not a score"
    )
    citation = "doi:10.1016/0167-2789(92)90242-F"

    def score(self, pair: Pair) -> Tensor:
        x = pair.pictures()[0]
        if pair.mask is None and x.data.dim() == 4 and min(x.data.shape[2:]) > 1:
            data, gain = (x.data, x.gain) if x.data.dtype == x.dtype else (x.levels(), 1.0)
            after, before = [data[:, :, 1:], data[..., 1:]], [data[:, :, :-1], data[..., :-1]]
            counts = numbers(tuple(t.shape[1:].numel() / gain for t in after), data)
            unit = pair.unit.flatten() if isinstance(pair.unit, Tensor) else pair.unit
            return _total(counts, *each(_sizes, after, before, summed="later")) * unit
        total = x.data.detach().flatten(1)[:, 0].to(x.dtype) * 0  # A lone pixel has no steps.
        for _, steps, weight in self._steps(pair):
            mean = steps.flatten(1).sum(1) / max(steps.shape[1:].numel(), 1)
            if weight is not None and steps.numel():
                mean = safe.divide(mean, weight.flatten(1).mean(1))
            total = total + mean
        return total

    def local(self, pair: Pair) -> LocalMap:
        """Each pixel's steps to the next, with none after the last."""
        parts = [
            filters.pad_axis(steps, dim, (0, 1), "zeros") for dim, steps, _ in self._steps(pair)
        ]
        return LocalMap(sum(parts[1:], parts[0]), False)

    def _require_loss_map(self) -> None:
        pass

    def _local_loss(self, pair: Pair) -> Tensor:
        return self.local(pair).values

    def _steps(self, pair: Pair) -> list[tuple[int, Tensor, Tensor | None]]:
        """For each axis, the weighted steps and their weights."""
        x, found = pair.pictures()[0].levels() * pair.unit, []
        for dim in range(2 - x.dim(), 0):
            steps, weight = x.diff(dim=dim).abs(), None
            if pair.mask is not None:
                before, after = (pair.mask.narrow(dim, k, x.shape[dim] - 1) for k in (0, 1))
                steps = steps * (weight := before.minimum(after))
            found.append((dim, steps, weight))
        return found
