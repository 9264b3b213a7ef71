"""ADD pooling: the analysis of distortion distribution (Gu et al. 2016)."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchiqa.core import checks
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair, Picture
from torchiqa.kernels import dispatch, shrink, ssim
from torchiqa.kernels.filter import Correlator
from torchiqa.kernels.histogram import HISTOGRAM
from torchiqa.kernels.kernel import Operands
from torchiqa.maps import GSIM, SSIM, Map
from torchiqa.pooling.base import Pooling
from torchiqa.pooling.ranking import RankingWeighted
from torchiqa.transforms import filters, histograms, masks, scales

_WINDOW = filters.separable(filters.gaussian(11, 1.5))


class MultiScale(nn.Module):
    """A map at MS-SSIM's scales, finest first. SSIM has its luminance term only at the last."""

    def __init__(self, count: int = 5) -> None:
        super().__init__()
        self.count = count

    def forward(self, source: Map, pair: Pair, loss: bool = False) -> Iterator[LocalMap]:
        factor = source.factor(pair)
        for scale in range(self.count):
            if scale:
                pair = shrink.smaller(pair, factor, source.sees_color) if factor > 1 else pair
                pair, factor = shrink.smaller(pair, 2, source.sees_color), 1
            if scale < self.count - 1:
                values = source.detail_values(pair, factor, loss)
            else:
                values = source.loss_values(pair, factor) if loss else source.values(pair, factor)
            yield source.located(values, pair, factor)


class FrequencyAdjuster(nn.Module):
    """What is added to the ranking's exponent: ``sign(z) |z| ** 0.001 / 200``.

    z is the SSIM between the reference and its blurred self, less the same for the distorted
    image. The result is in effect a jump of ±0.005, so it has no gradient.
    """

    def forward(self, pair: Pair) -> Tensor:
        def sharpness(picture: Picture) -> Tensor:
            x = shrink.grey(pair, picture).detach()
            blurred = Correlator(pair.backend)(x, _WINDOW)
            weight = None if pair.mask is None else masks.map_weight(pair.mask, 1, 10, 10)
            operands = Operands.plain(filters.crop(x, 5), blurred)._replace(weight=weight)
            return dispatch.run(
                ssim.SSIM_MEAN, operands, ssim.Settings(base=0.0), dispatch.optional(pair.backend)
            )

        distorted, reference = pair.each("sdm", sharpness)
        z = reference - distorted
        return z.sign() * z.abs() ** 0.001 / 200


class EntropyGain(nn.Module):
    """``((H(distorted) + 9) / (H(reference) + 9)) ** 0.05``, for the histograms' entropies H.

    The paper prints the inverse, which rewards lost entropy; ``printed`` gives that. The gradient
    is that of a histogram with linear binning.
    """

    def __init__(self, printed: bool = False) -> None:
        super().__init__()
        self.printed = printed

    def forward(self, pair: Pair) -> Tensor:
        factor = filters.automatic_factor(*pair.distorted.data.shape[-2:])

        def entropy(picture: Picture) -> Tensor:
            x = shrink.grey(pair, picture, factor)
            if pair.mask is None:
                backend = dispatch.optional(pair.backend)
                return histograms.entropy(dispatch.run(HISTOGRAM, Operands.plain(x), 256, backend))
            weight = masks.map_weight(pair.mask, factor, 0, 0).flatten(1)
            return histograms.entropy(histograms.counts(x.flatten(1), 256, weight))

        distorted, reference = pair.each("entropy", entropy)
        return ((distorted + 9) / (reference + 9)) ** (-0.05 if self.printed else 0.05)


class ADD(Pooling):
    """``gain × Π t_j ** γ_j``, where t_j is the ranking-weighted map at scale j.

    ``k``, ``w`` and ``r`` are the ranking's. For the paper's ablation, set ``scales=1``,
    ``ranking=False``, ``adjuster=False`` or ``entropy="off"``; ``entropy="printed"`` is equation 7
    as printed. The loss is ``(1 - Π t_j ** γ_j) / r``: it leaves out the entropy gain, which added
    contrast would game, and the adjuster, which jumps.

    Noise adds entropy. The paper's two maps lose more by it than they gain, but less sensitive
    maps do not, so over any other map the gain is at most 1.
    """

    name = "add"
    takes_volumes: ClassVar = False
    map_defaults: ClassVar = {"color": "luma"}
    map_paper: ClassVar = {"downsample": 1}

    def __init__(
        self,
        k: float = 30,
        w: float = 100,
        r: float = 0.05,
        scales: int = 5,
        ranking: bool = True,
        adjuster: bool = True,
        entropy: str | bool = "gain",
    ) -> None:
        super().__init__()
        self.ranker = RankingWeighted(k, w, r)
        self.k, self.w, self.r = self.ranker.k, self.ranker.w, self.ranker.r
        self.scales = checks.require_integer("scales", scales, 1, 5)
        self.ranking = checks.require_flag("ranking", ranking)
        self.adjuster = checks.require_flag("adjuster", adjuster)
        named = entropy if isinstance(entropy, str) else "gain" if entropy else "off"
        self.entropy = checks.require_choice("entropy", named, ("gain", "printed", "off"))
        if ranking and adjuster and self.r <= 0.005:
            raise ValueError(
                f"r={r} is within the adjuster's ±0.005 of 0. Raise r, or set adjuster=false."
            )
        self.multi_scale, self.frequency_adjuster = MultiScale(self.scales), FrequencyAdjuster()
        self.entropy_gain = EntropyGain(self.entropy == "printed")

    def pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        adjusted = self.ranking and self.adjuster and not loss
        adjustment = self.frequency_adjuster(pair) if adjusted else None

        def shortfall(local: LocalMap) -> Tensor:
            if self.ranking:
                return self.ranker.shortfall(local, adjustment, loss)
            return local.mean(local.shortfall())

        terms = 1 - torch.stack([shortfall(m) for m in self.multi_scale(source, pair, loss)])
        if loss:
            return scales.product_loss(terms, scales.exponents(self.scales)) / (
                self.r if self.ranking else 1
            )
        score = scales.product(terms, scales.exponents(self.scales))
        if self.entropy == "off":
            return score
        gain = self.entropy_gain(pair)
        return score * (gain if isinstance(source, SSIM | GSIM) else gain.clamp(max=1))

    def forward(self, local: LocalMap) -> Tensor:
        return self.pool(*_origin(local), False)

    def loss(self, local: LocalMap) -> Tensor:
        return self.pool(*_origin(local), True)

    def objection(self, source: Map) -> str | None:
        if not source.higher_is_better:
            return (
                f"add multiplies similarities over scales, and {source.name} is an error. "
                "Use percentile."
            )
        return None

    def least_side(self, source: Map) -> int:
        return max(
            (source.least_side() - 1) * 2 ** (self.scales - 1) + 1,
            21 * (self.ranking and self.adjuster),
        )

    def size_hint(self) -> str:
        return "Use fewer scales (such as scales=3), or adjuster=false below 21 pixels."


def _origin(local: LocalMap) -> tuple[Map, Pair]:
    if local.pair is None:
        raise ValueError(
            "add computes its map at several scales. Pool a map's result, not a tensor."
        )
    return local.source, local.pair
