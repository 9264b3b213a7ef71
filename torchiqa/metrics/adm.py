"""ADM, and its two parts DLM and AIM (Li, Zhang, Ma and Ngan 2011)."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchiqa.core import checks, safe
from torchiqa.core.cache import constant
from torchiqa.core.metric import About, Metric
from torchiqa.core.picture import PEAK, Pair, Picture
from torchiqa.core.reader import Images
from torchiqa.kernels import pointwise, shrink, wavelet
from torchiqa.kernels.filter import Correlator
from torchiqa.maps import decoupling
from torchiqa.transforms.wavelet import InverseDWT

LEVELS = 4
AIM_WEIGHT, AIM_SLOPE = 0.815, 1375
FLAT = 1e-3
"""A reference whose detail norm is below this has no detail to lose."""


class ADM(Metric):
    """``dlm - 0.815 (sigmoid(1375 aim) - 0.5)``, on four levels of the db2 wavelet.

    ``distance`` is the viewing distance in image heights. The paper's ablations are
    ``masking="reference"`` (M1) and ``decoupling=False`` (M2, an error: lower is better).
    ``angle_rule=False`` counts added contrast as an impairment. ``wavelet`` is any module with the
    interface of pytorch-wavelets' ``DWTForward``.

    ADM rewards added contrast, so the loss drops the angle rule. It is the sum of the ``dlm`` loss
    and 0.204 times the ``aim`` loss, which has the score's slope at identity and never saturates.

    >>> image = torch.rand(1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    >>> ADM()(0.8 * image, image).round(decimals=3)
    tensor([0.8000])
    """

    name = "adm"
    has_kernel = True
    presets: ClassVar = {"paper": {"color": "luma8"}}
    about = About(
        "Li et al. 2011", "-0.41 to 1, more with added contrast", "yes", "authors' values"
    )

    def __init__(
        self,
        *,
        distance: float = 4,
        angle_rule: bool = True,
        masking: str = "mutual",
        decoupling: bool = True,
        wavelet: nn.Module | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.distance = checks.require_positive("distance", distance)
        self.angle_rule = checks.require_flag("angle_rule", angle_rule)
        self.masking = checks.require_choice("masking", masking, ("mutual", "reference"))
        self.decoupling = checks.require_flag("decoupling", decoupling)
        if wavelet is not None and not callable(wavelet):
            raise ValueError("wavelet must be a module such as DWTForward, given in Python.")
        self._held = (wavelet,)  # A tuple keeps it out of state_dict.
        if not decoupling:
            if type(self) is not ADM:
                raise ValueError(
                    f"{self.name} is one part of the decoupling. Use adm:decoupling=false."
                )
            self.higher_is_better = False

    @property
    def wavelet(self) -> nn.Module | None:
        return self._held[0]

    def least_side(self) -> int:
        return 16

    def combine(self, dlm: Tensor, aim: Tensor) -> Tensor:
        return dlm - AIM_WEIGHT * (torch.sigmoid(AIM_SLOPE * aim) - 0.5)

    def combine_losses(self, lost: Tensor, added: Tensor) -> Tensor:
        return lost + AIM_WEIGHT / 4 * added

    def score(self, pair: Pair) -> Tensor:
        kept, added, whole = self._norms(pair, False)
        if not self.decoupling:
            return added
        return self.combine(torch.where(whole < FLAT, 1.0, kept / whole.clamp(min=FLAT)), added)

    def guide(self, pair: Pair) -> Tensor:
        """The loss, which has neither the sigmoid's plateau nor the angle rule's jumps."""
        return -self.loss(pair) if self.higher_is_better else self.loss(pair)

    def loss(self, pair: Pair) -> Tensor:
        lost, added, whole = self._norms(pair, True)
        added = (AIM_SLOPE * added).log1p()
        return self.combine_losses(lost / (whole + 1), added) if self.decoupling else added

    def decouple(self, distorted: Images, reference: Images) -> tuple[Tensor, Tensor]:
        """The restored and the additive image, on [0, 1]. Their sum is the distorted grey image."""

        def work(pair: Pair) -> tuple[Tensor, Tensor]:
            x, y = (picture.levels() / PEAK for picture in shrink.both(pair))
            (low, theirs), (_, ours) = (wavelet.db2(t, LEVELS, pair.backend) for t in (x, y))
            bands = [
                decoupling.restored(t, o, self.angle_rule)[:, None]
                for t, o in zip(theirs, ours, strict=True)
            ]
            restored = InverseDWT()((low, bands), x.shape[-2:])
            return restored, x - restored

        return self.run(work, distorted, reference, None)

    def _bands(self, pair: Pair, picture: Picture) -> tuple[Tensor, list[Tensor]]:
        x = shrink.grey(pair, picture)
        if self.wavelet is None:
            return wavelet.db2(x, LEVELS, pair.backend)
        low, details = self.wavelet.to(x)(x)
        return low, [bands[:, 0] for bands in details]

    def _norms(self, pair: Pair, loss: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Norms of the kept (for a loss, lost) detail, the additions per pixel, and all detail."""
        (low, theirs), (_, ours) = pair.each(("dwt", self.wavelet), lambda p: self._bands(pair, p))
        mutual, angle = self.masking == "mutual", self.angle_rule and not loss
        rules = decoupling.Rules(angle, mutual, self.decoupling, loss)
        run = partial(pointwise.run, backend=pair.backend, rules=rules)
        height, count, cubes = pair.distorted.data.shape[-2], low.shape[1:].numel(), []
        for level, (t, o) in enumerate(zip(theirs, ours, strict=True), 1):
            weights = decoupling.sensitivities(level, height, self.distance)
            bands = t, o.expand_as(t), constant(weights, t.dtype, t.device).view(1, 3, 1, 1)
            maskers = run(decoupling.maskers, *bands)
            hidden = Correlator(pair.backend)(maskers, decoupling.SURROUND, "zeros")
            centre = decoupling.centre(t.shape[2], t.shape[3], t.dtype, t.device)
            cubes.append(run(decoupling.cubes, *bands, hidden, centre, summed=True).view(-1, 3, 3))
            count += t.shape[1:].numel()
        detail, added, whole = safe.power(torch.cat(cubes, 2), 1 / 3).sum(2).unbind(1)
        return detail, added / count, whole


class DLM(ADM):
    """The detail loss measure: the share of the reference's visible detail that remains.

    A contrast gain c scores c, and a flat reference 1. The loss is the norm of the detail that is
    lost or hidden, as a share of the reference's, without the angle rule.
    """

    name = "dlm"
    about = About(
        "Li et al. 2011", "0 to 1, more with added contrast", "with a pixel loss", "authors' values"
    )

    def combine(self, dlm: Tensor, aim: Tensor) -> Tensor:
        return dlm

    def combine_losses(self, lost: Tensor, added: Tensor) -> Tensor:
        return lost


class AIM(ADM):
    """The additive impairment measure: visible added contrast per pixel. It depends on the size.

    The loss is ``log(1 + 1375 aim)``, without the angle rule.
    """

    name = "aim"
    higher_is_better = False
    about = About("Li et al. 2011", "0 up", "with a pixel loss", "authors' values")

    def combine(self, dlm: Tensor, aim: Tensor) -> Tensor:
        return aim

    def combine_losses(self, lost: Tensor, added: Tensor) -> Tensor:
        return added
