"""ADD pooling: the analysis of distortion distribution (Gu et al. 2016)."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchiqa.core import checks, filters, safe
from torchiqa.core.cache import numbers
from torchiqa.core.configured import Configured
from torchiqa.core.fusion import each, on_pixels, on_sums, together
from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, at_least, between, plain, positive, whole
from torchiqa.core.part import can_skip
from torchiqa.core.registry import register
from torchiqa.maps import GSIM, SSIM, Map
from torchiqa.maps.base import Scale
from torchiqa.maps.ssim import ssim_mean
from torchiqa.pooling.base import Pooling, loss_of
from torchiqa.pooling.ranking import RankingWeighted
from torchiqa.transforms import histograms, pyramids
from torchiqa.transforms import scales as _scales

_WINDOW = filters.separable(filters.gaussian(11, 1.5))


def _side_for(source: Map, scales: int) -> int:
    return (source.min_size() - 1) * 2 ** (scales - 1) + 1


class MultiScale(Configured):
    """A map at MS-SSIM's scales, finest first. SSIM has its luminance term only at the last."""

    count = pyramids.AveragePyramid.levels.of("pyramid").but(check=whole(1, 5))

    def _build_children(self) -> None:
        self.pyramid = pyramids.AveragePyramid()

    def _room(self, source: Map, pair: Pair) -> int:
        """How many scales fit. It is all of them, except on a recipe's small crops."""
        count, size = self.count, pair.distorted.data.shape[2:]
        while count > 1 and any(side < _side_for(source, count) for side in size):
            count -= 1
        return count

    def forward(self, source: Map, pair: Pair, loss: bool = False) -> Iterator[LocalMap]:
        factor = source._shrink_factor(pair)
        shrunk = pair.smaller(factor, source.sees_color) if factor > 1 else pair
        pairs = pyramids.scaled_pairs(self.pyramid, shrunk, source.sees_color)
        if loss and (count := self._room(source, pair)) < self.count:
            pairs = pairs[:count]
        scaled = [(pair, factor) if factor > 1 else (pairs[0], 1), *((p, 1) for p in pairs[1:])]
        if (
            calls := source._calls_at_scales(scaled, loss) if can_skip(source) else None
        ) is not None:
            for values, (here, by) in zip(together(calls), scaled, strict=True):
                yield source._locate(values, here, by)
            return
        for scale, (here, by) in enumerate(scaled, 1):
            yield source._on_pair(here, loss, Scale(by, scale == len(pairs)))


@on_pixels
def _blurred(x: Tensor) -> Tensor:
    return filters.correlate(x, _WINDOW)


@on_sums
def _adjustment(distorted: Tensor, reference: Tensor, given: Tensor) -> Tensor:
    z = safe.denoised(distorted - reference, 1e-8)
    return z.sign() * safe.power(z.abs(), given[:, :1]) * given[:, 1:]


class FrequencyAdjuster(Configured):
    """What is added to the ranking's exponent: ``sign(z) |z| ** power × size``.

    z is the SSIM between the reference and its blurred self, less the same for the distorted
    image. The result is in effect a jump of ±0.005, so the images get no gradient from it.
    """

    power = Option(0.001, positive, "The frequency adjuster's exponent.", learnable=True)
    size = Option(0.005, at_least(0), "The most that the adjuster moves r.", learnable=True)

    def forward(self, pair: Pair) -> Tensor:
        def blur_damage(greys: list[Tensor]) -> list[Tensor]:
            inner = [filters.crop(x.detach(), 5) for x in greys]
            blurred = each(_blurred, [x.detach() for x in greys])
            weights = [pair.grey_weight(1, 10)] * len(greys)
            return each(ssim_mean, inner, blurred, weights, loss=True)

        distorted, reference = pair.on_greys(("sdm",), blur_damage)
        given = numbers((self.power, self.size), distorted)
        return _adjustment(distorted.view(-1, 1, 1, 1), reference.view(-1, 1, 1, 1), given)


@on_pixels
def _surprises(counts: Tensor) -> Tensor:
    return torch.cat([counts, counts * counts.masked_fill(counts <= 0, 1).log()], 1)


@on_sums
def _gain(distorted: Tensor, reference: Tensor, given: Tensor) -> Tensor:
    first, second = (
        (sums[:, :1].log() - sums[:, 1:] / sums[:, :1]) / math.log(2) + given[:, :1]
        for sums in (distorted, reference)
    )
    return ((first / second).log() * given[:, 1:]).exp()


class EntropyGain(Configured):
    """``((H(distorted) + offset) / (H(reference) + offset)) ** power``, for the entropies H.

    The gradient is that of a histogram with linear binning.
    """

    printed = Option(False, doc="The inverse, as the paper prints it, which rewards lost entropy.")
    offset = Option(9, positive, "Bits added to both entropies in the gain.", learnable=True)
    power = Option(0.05, between(0, 16), "The entropy gain's exponent.", learnable=True)

    def forward(self, pair: Pair) -> Tensor:
        factor = filters.automatic_factor(*pair.distorted.data.shape[-2:])

        def counted(greys: list[Tensor]) -> list:
            if (weight := pair.grey_weight(factor, 0)) is None:
                counts = each(histograms.histogram, greys, bins=256)
            else:
                counts = [histograms.counts(x.flatten(1), 256, weight.flatten(1)) for x in greys]
            return each(_surprises, [t[:, None, None] for t in counts], summed="later")

        sums = pair.on_greys(("entropy",), counted, factor)
        power = -self.power if self.printed else self.power
        return _gain(*sums, numbers((self.offset, power), sums[0].parts))


def _entropy(name: str, value: Any) -> str:
    named = value if isinstance(value, str) else "gain" if value else "off"
    return checks.require_choice(name, named, ("gain", "printed", "off"))


def _load_entropy(add: "ADD") -> str:
    return "off" if not add._gained else "printed" if add.entropy_gain.printed else "gain"


def _store_entropy(add: "ADD", value: str) -> None:
    add._gained, add.entropy_gain.printed = value != "off", value == "printed"


@register("add")
class ADD(Pooling):
    """``gain × Π t_j ** γ_j``, where t_j is the ranking-weighted map at scale j.

    For the paper's ablation, set ``scales=1``, ``ranking=False``, ``adjuster=False`` or
    ``entropy="off"``. The loss is ``(1 - Π t_j ** γ_j) / r``: it leaves out the entropy gain, which
    added contrast would game, and the adjuster, which jumps.

    Noise adds entropy. The paper's two maps lose more by it than they gain, but less sensitive
    maps do not, so over any other map the gain is at most 1.
    """

    takes_volumes: ClassVar = False
    spreads_nan: ClassVar = True
    _map_defaults: ClassVar = {"color": "luma"}
    _map_paper: ClassVar = {"downsample": 1}

    k = RankingWeighted.k.of("ranker")
    w = RankingWeighted.w.of("ranker")
    r = RankingWeighted.r.of("ranker")
    scales = MultiScale.count.of("multi_scale")
    ranking = Option(True, doc="Stress the worst part of each map. If false, take its mean.")
    adjuster = Option(True, doc="Move r by whether the image is blurrier than the reference.")
    entropy = Option("gain", _entropy, "gain, off, or printed for equation 7 as printed.").but(
        load=_load_entropy, store=_store_entropy
    )
    weights = Option(None, _scales.require_weights, _scales.WEIGHTS, learnable=True)
    adjuster_power = FrequencyAdjuster.power.of("frequency_adjuster")
    adjuster_size = FrequencyAdjuster.size.of("frequency_adjuster")
    entropy_offset = EntropyGain.offset.of("entropy_gain")
    entropy_power = EntropyGain.power.of("entropy_gain")

    def _build_children(self) -> None:
        self.ranker, self.multi_scale = RankingWeighted(), MultiScale()
        self.frequency_adjuster, self.entropy_gain = FrequencyAdjuster(), EntropyGain()
        self._gained = True

    def _configure(self) -> None:
        _scales.require_count(self.weights, self.scales)
        r, size = plain(self.r), plain(self.adjuster_size)
        if self.ranking and self.adjuster and isinstance(r, float) and r <= size:
            raise ValueError(
                f"r={r:g} is within the adjuster's ±{size:g} of 0. Raise r, or set adjuster=false."
            )

    def forward(self, local: LocalMap) -> Tensor:
        return self._direct_pool(*self._origin_of(local), False)

    def loss(self, local: LocalMap) -> Tensor:
        return self._direct_pool(*self._origin_of(local), True)

    def _origin_of(self, local: LocalMap) -> tuple[Map, Pair]:
        if local.pair is None:
            raise ValueError(
                f"{self.name} computes its map anew, at several scales. Pool a map's result, not "
                "a tensor."
            )
        return local.source, local.pair

    def _direct_pool(self, source: Map, pair: Pair, loss: bool) -> Tensor:
        adjusted = self.ranking and self.adjuster and not loss
        adjustment = self.frequency_adjuster(pair) if adjusted else None

        def term(local: LocalMap) -> Tensor:
            if not self.ranking:
                return local.mean(local.shortfall())
            return loss_of(self.ranker, local) if loss else self.ranker(local, adjustment)

        found = list(self.multi_scale(source, pair, loss))
        at_once = self.ranking and can_skip(self.ranker)
        terms = self.ranker.terms(found, adjustment, loss) if at_once else list(map(term, found))
        powers = _scales.exponents(len(terms)) if self.weights is None else self.weights
        if loss and min(pair.distorted.data.shape[2:]) < _side_for(source, self.scales):
            every = _scales.exponents(self.scales) if self.weights is None else self.weights
            powers = _scales.first(every, len(terms))
        unit: Any = (self.r if loss else None) if self.ranking else 1.0
        if loss:
            return _scales.product_of(terms, powers, True, unit, 1 / unit)
        score = _scales.product_of(terms, powers, False, unit)
        if not self._gained:
            return score
        gain = self.entropy_gain(pair)
        return score * (gain if isinstance(source, SSIM | GSIM) else gain.clamp(max=1))

    def _implied_options(self, source: Map) -> dict[str, Any]:
        return {"weights": _scales.exponents(self.scales)}

    def incompatibility(self, source: Map) -> str | None:
        if not source.higher_is_better:
            return (
                f"add multiplies similarities over scales, and {source.name} is an error. "
                "Use percentile."
            )
        return None

    def min_size(self, source: Map) -> int:
        return max(_side_for(source, self.scales), 21 * (self.ranking and self.adjuster))

    def _recipe_size(self, source: Map) -> int:
        return source.min_size() if can_skip(self) else self.min_size(source)

    def _size_hint(self) -> str:
        return "Use fewer scales (such as scales=3), or adjuster=false below 21 pixels."
