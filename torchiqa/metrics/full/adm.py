"""ADM, and its parts DLM and AIM (Li, Zhang, Ma and Ngan 2011, doi:10.1109/TMM.2011.2152382)."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchiqa.core import filters, masks, safe
from torchiqa.core.cache import cached, constant
from torchiqa.core.configured import identity, is_plain
from torchiqa.core.fusion import on_pixels
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.options import Option, at_least, positive
from torchiqa.core.picture import PEAK, Pair
from torchiqa.core.reader import Images
from torchiqa.maps import decoupling
from torchiqa.maps.decoupling import ContrastMasking, Decoupling
from torchiqa.transforms import outside_wavelets
from torchiqa.transforms.wavelet import DWT

LEVELS = 4
FLAT = 1e-3
"""A reference whose detail norm is below this has no detail to lose."""
LEAST_DETAIL = {"parts": 3.0, "error": 50.0}
"""A loss counts a reference as at least as detailed as white noise of so many levels."""
COARSE_GAIN = 0.1
"""The loss's weight for the approximation band, which holds the mean level."""


class _Rules(NamedTuple):
    """What the built-in children do, for the formulas that do it in their place."""

    angle: bool
    mutual: bool
    decoupled: bool
    noise: float


def _noise(bands: Tensor) -> float:
    """The last level's coefficients are 16 times the size of levels, and so is their rounding."""
    return 2**LEVELS * safe.noise(bands.dtype)


def _contrasts(t: Tensor, o: Tensor, gains: Tensor, rules: _Rules) -> tuple[Tensor, Tensor, Tensor]:
    """The restored, added and original contrast, as the eye weighs it."""
    kept = decoupling.restored(t, o, rules.angle) if rules.decoupled else o
    return kept.abs() * gains, (t - kept).abs() * gains, o.abs() * gains


@on_pixels
def _maskers(t: Tensor, o: Tensor, gains: Tensor, rules: _Rules) -> Tensor:
    t, o = decoupling.snapped(t, o, rules.noise)
    return decoupling.maskers(*_contrasts(t, o, gains, rules), rules.mutual)


def _visible(bands: tuple, contrasts: tuple, hidden: Tensor, mutual: bool, form: str) -> Tensor:
    """Three groups of three bands, (N, 9, h, w): detail, additions, and the reference's contrast.

    The ``form`` says what the first two are. For the ``score``, they are the detail that is kept
    and what is added. For the losses of the ``parts``, the first is the detail that is lost. For
    ADM's own loss, they are the whole ``error``, and only the contrast beyond the reference's.
    """
    (t, o, gains), (kept, added, whole) = bands, contrasts
    if form == "error":
        detail, added = (t - o).abs() * gains, t.abs() * gains - whole
    elif form == "parts":  # Unclipped, so that detail which is hidden or reversed has a slope.
        detail = ((o - t) * o.sign() * gains).relu() + hidden[:, :1] * mutual
    else:
        detail = (kept - hidden[:, :1]).relu()
    return torch.cat([detail, (added - hidden[:, 1:]).relu(), whole], 1)


def _raised(parts: Tensor, order: float | Tensor) -> Tensor:
    cubic = not isinstance(order, Tensor) and order == 3
    return parts * parts * parts if cubic else safe.power(parts, order)


@on_pixels
def _powers(
    t: Tensor, o: Tensor, gains: Tensor, hidden: Tensor, weight: Tensor,
    rules: _Rules, form: str, order: float | Tensor,
) -> Tensor:  # fmt: skip
    t, o = decoupling.snapped(t, o, rules.noise)
    contrasts = _contrasts(t, o, gains, rules)
    return _raised(_visible((t, o, gains), contrasts, hidden, rules.mutual, form), order) * weight


@cached
def _counted(
    height: int, width: int, margin: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """1 at the coefficients of a band that count, and 0 in any ``margin`` of about a tenth."""
    top, left = (margin * (max(1, (length + 5) // 10) - 1) for length in (height, width))
    inner = torch.ones(1, 1, height - 2 * top, width - 2 * left, dtype=dtype, device=device)
    return filters.pad(inner, (top, top), (left, left), "zeros")


def _weight(pair: Pair, band: Tensor, margin: bool) -> Tensor:
    weight = _counted(band.shape[2], band.shape[3], margin, band.dtype, band.device)
    return weight if pair.mask is None else masks.band_weight(pair.mask, weight)


def _load_wavelet(metric: Any) -> Any:
    dwt = metric.dwt
    if type(dwt) is DWT and (dwt.J, dwt.mode) == (LEVELS, "periodization"):
        return None if dwt.wave == "db2" else dwt.wave
    return dwt.given if isinstance(dwt, outside_wavelets.Outside) else dwt


def _store_wavelet(metric: Any, value: Any) -> None:
    if value is None or (isinstance(value, str) and not outside_wavelets.is_named(value)):
        value = DWT(LEVELS, value or "db2")
    elif not isinstance(value, str) and not callable(value):
        raise ValueError(f"wavelet must be a name such as haar, or a module, not {value!r}.")
    metric.dwt = outside_wavelets.adapted(value, LEVELS)


class ADM(Metric):
    """``dlm - aim_weight (sigmoid(aim_slope aim) - 0.5)``, on four levels of the db2 wavelet.

    Its children are ``dwt``, ``decoupling`` and ``masking``. The map is the visible contrast that
    is lost or added around each pixel, so 0 is perfect.

    The score rewards added contrast, and punishes a network's first wrong details more than it
    pays for the right ones. So the loss is the norm of the whole error, as the eye weighs it, plus
    ``aim_weight`` times that of the visible contrast beyond the reference's. It is a share of the
    reference's detail, and covers the margin and the mean level.

    >>> image = torch.rand(1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    >>> ADM()(0.8 * image, image).round(decimals=3)
    tensor([0.8000])
    """

    name = "adm"
    has_kernel = takes_mask = True
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About(
        "Li et al. 2011", "-0.41 to 1, more with added contrast", verified="authors' values"
    )

    distance = Option(4, positive, "The viewing distance, in image heights.", learnable=True)
    angle_rule = Decoupling.angle_rule.of("decoupling")
    _masking = ContrastMasking.kind.of("masking")
    _decoupling = Decoupling.enabled.of("decoupling")
    wavelet = Option(
        None, doc="A name such as haar, or a module like pytorch-wavelets' DWTForward."
    ).but(load=_load_wavelet, store=_store_wavelet)
    spatial_order = Option(3, at_least(1), "The norm over a band: the paper's βs.", learnable=True)
    band_order = Option(1, at_least(1), "The norm over the bands: its βf.", learnable=True)
    aim_weight = Option(0.815, at_least(0), "What additions can cost: its -α1.", learnable=True)
    aim_slope = Option(1375, positive, "How soon that cost saturates: its α2.", learnable=True)

    def assemble(self) -> None:
        self.dwt: nn.Module = DWT(LEVELS)
        self.decoupling, self.masking = Decoupling(), ContrastMasking()

    def settle(self) -> None:
        super().settle()
        self._decoupled = getattr(self.decoupling, "enabled", True)
        if not self._decoupled and type(self).combine is not ADM.combine:
            raise ValueError(
                f"{self.name} is one part of the decoupling. Use adm:decoupling=false."
            )
        self.higher_is_better = type(self).higher_is_better and self._decoupled

    def upgrade(self) -> None:
        (vars(self)["wavelet"],) = vars(self).pop("_held")
        super().upgrade()

    @property
    def map_direction(self) -> bool:
        return False

    def least_side(self) -> int:
        return 16

    def combine(self, dlm: Tensor, aim: Tensor) -> Tensor:
        return dlm - self.aim_weight * (torch.sigmoid(self.aim_slope * aim) - 0.5)

    def combine_losses(self, lost: Tensor, added: Tensor) -> Tensor:
        return lost + self.aim_weight / 4 * added

    def combine_maps(self, lost: Tensor, added: Tensor) -> Tensor:
        return torch.cat([lost, added], 1)

    def score(self, pair: Pair) -> Tensor:
        kept, added, whole = self._norms(pair, self._bands(pair), "score")
        if not self._decoupled:
            return added
        return self.combine(torch.where(whole < FLAT, 1.0, kept / whole.clamp(min=FLAT)), added)

    def guide(self, pair: Pair) -> Tensor:
        """The parts' losses, without the sigmoid's plateau and the angle rule's jumps."""
        return -self._parts_loss(pair) if self.higher_is_better else self._parts_loss(pair)

    def loss(self, pair: Pair) -> Tensor:
        if not self._decoupled or type(self).combine_losses is not ADM.combine_losses:
            return self._parts_loss(pair)
        (low, our_low), _ = bands = self._bands(pair)
        error, excess, whole = self._norms(pair, bands, "error")
        powers = _raised((low - our_low).abs(), self.spatial_order) * _weight(pair, low, False)
        coarse = safe.power(powers.sum((1, 2, 3)), 1 / self.spatial_order)
        return (error + self.aim_weight * excess + COARSE_GAIN * coarse) / whole

    def _parts_loss(self, pair: Pair) -> Tensor:
        lost, added, whole = self._norms(pair, self._bands(pair), "parts")
        added = (self.aim_slope * added).log1p()
        return self.combine_losses(lost / whole, added) if self._decoupled else added

    def local(self, pair: Pair) -> LocalMap:
        size, total = pair.distorted.data.shape[2:], torch.zeros(())
        for level, bands in enumerate(self._bands(pair)[1], 1):
            kept, added, whole = self._by_children(bands, "score").unflatten(1, (3, 3)).unbind(1)
            parts = torch.stack([(whole - kept).relu(), added], 1).sum(2) / 2**level
            total = total + F.interpolate(parts, size, mode="bilinear")
        return LocalMap(self.combine_maps(*total.split(1, 1)), False)

    def decouple(self, distorted: Images, reference: Images) -> tuple[Tensor, Tensor]:
        """The restored and the additive image, on [0, 1]. Their sum is the distorted grey image."""

        def work(whole: Pair) -> tuple[Tensor, Tensor]:
            pair = whole.folded() if self._folds else whole
            x, ((low, _), levels) = pair.grey(pair.distorted), self._bands(pair)
            kept = [self.decoupling(t, o)[0][:, None] for t, o, _ in levels]
            restored = outside_wavelets.inverse(self.dwt, (low, kept), x)
            parts = restored / PEAK, (x - restored) / PEAK
            return (whole.unfolded(parts[0]), whole.unfolded(parts[1])) if self._folds else parts

        return self.run(work, distorted, reference, None)

    def _bands(self, pair: Pair) -> tuple[tuple[Tensor, Tensor], Iterator[tuple]]:
        """The approximations; and at each level both images' bands, and the eye's gain in them."""
        (low, theirs), (our_low, ours) = pair.each(
            (identity(self.dwt),), lambda p: self.dwt(pair.grey(p))
        )
        height = pair.distorted.data.shape[-2]
        return (low, our_low), (
            (t[:, 0], o[:, 0].expand_as(t[:, 0]), self._gains(height / 2**level, t))
            for level, (t, o) in enumerate(zip(theirs, ours, strict=True), 1)
        )

    def _sensitivities(self, rows: float) -> list:
        """Contrast sensitivity in the three bands of a level that has so many rows."""
        straight = math.pi * rows * self.distance / 180
        return [
            (0.31 + 0.69 * f) * math.e ** (-0.29 * f) for f in (straight, straight, straight / 0.7)
        ]

    def _gains(self, rows: float, like: Tensor) -> Tensor:
        gains = self._sensitivities(rows)
        if isinstance(gains[0], Tensor):
            return torch.stack(gains).to(like).view(1, 3, 1, 1)
        return constant(tuple(gains), like.dtype, like.device).view(1, 3, 1, 1)

    def _noise_detail(self, height: int, width: int) -> Any:
        """About the detail norm of white noise with a deviation of one level."""
        terms = [
            (gain * (height * width / 4**level) ** (1 / self.spatial_order)) ** self.band_order
            for level in range(1, LEVELS + 1)
            for gain in self._sensitivities(height / 2**level)
        ]
        return sum(terms) ** (1 / self.band_order)

    def _by_children(self, bands: tuple[Tensor, Tensor, Tensor], form: str) -> Tensor:
        t, o, gains = bands
        t, o = decoupling.snapped(t, o, _noise(t))
        kept, added = self.decoupling(t, o) if form == "score" else self.decoupling(t, o, loss=True)
        contrasts = kept.abs() * gains, added.abs() * gains, o.abs() * gains
        hidden = torch.cat(self.masking(*contrasts), 1)
        return _visible((t, o, gains), contrasts, hidden, self.masking != "reference", form)

    def _norms(self, pair: Pair, transformed: tuple, form: str) -> tuple[Tensor, Tensor, Tensor]:
        """The norms of ``_visible``'s groups. Additions are per pixel, but for ``error``."""
        ((low, _), levels), order, sums = transformed, self.spatial_order, []
        count, skipped = low.shape[1:].numel(), is_plain(self.decoupling, self.masking)
        for bands in levels:
            t = bands[0]
            weight = _weight(pair, t, form != "error")
            if skipped:
                angle = self.decoupling.angle_rule and form == "score"
                rules = _Rules(angle, self.masking.kind == "mutual", self._decoupled, _noise(t))
                hidden = filters.correlate(
                    _maskers(*bands, rules=rules), decoupling.SURROUND, "zeros"
                )
                found = _powers(
                    *bands, hidden, weight, rules=rules, form=form, order=order, summed=True
                )
            else:
                found = (_raised(self._by_children(bands, form), order) * weight).sum((2, 3))
            sums.append(found.view(-1, 3, 3))
            count += t.shape[1:].numel()
        powers = safe.power(torch.cat(sums, 2), self.band_order / order).sum(2)
        linear = not isinstance(self.band_order, Tensor) and self.band_order == 1
        detail, added, whole = (
            powers if linear else safe.power(powers, 1 / self.band_order)
        ).unbind(1)
        if form != "score":
            least = LEAST_DETAIL[form] * self._noise_detail(*pair.distorted.data.shape[2:])
            whole = (whole + 1).clamp(min=least)
        return detail, added if form == "error" else added / count, whole


class DLM(ADM):
    """The detail loss measure: the share of the reference's visible detail that remains.

    A contrast gain c scores c, and a flat reference 1. The loss is the norm of the detail that is
    lost or hidden, as a share of the reference's, without the angle rule.
    """

    name = "dlm"
    about = About("Li et al. 2011", "0 to 1, more with added contrast", verified="authors' values")

    def combine(self, dlm: Tensor, aim: Tensor) -> Tensor:
        return dlm

    def combine_losses(self, lost: Tensor, added: Tensor) -> Tensor:
        return lost

    combine_maps = combine_losses


class AIM(ADM):
    """The additive impairment measure: visible added contrast per pixel. It depends on the size.

    The loss is ``log(1 + aim_slope aim)``, without the angle rule. A flat picture adds nothing, and
    the logarithm's steep start would hold a new network there. So the recipe goes without it,
    and is mostly L1.
    """

    name = "aim"
    higher_is_better = False
    about = About("Li et al. 2011", "0 up", verified="authors' values")

    recipe_form = "without the logarithm"

    def recipe_share(self) -> float:
        return 0.2

    def recipe_loss(self, pair: Pair) -> Tensor:
        size = pair.distorted.data.shape[2:]  # The norm is made independent of it.
        added = self._norms(pair, self._bands(pair), "parts")[1] * size.numel()
        return added / (PEAK * self._noise_detail(*size))

    def combine(self, dlm: Tensor, aim: Tensor) -> Tensor:
        return aim

    def combine_losses(self, lost: Tensor, added: Tensor) -> Tensor:
        return added

    combine_maps = combine_losses
