"""Maps of gradient magnitude similarity."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.picture import Pair
from torchiqa.core.reader import COLORS
from torchiqa.kernels import dispatch, gms, shrink
from torchiqa.kernels.kernel import Operands
from torchiqa.maps.base import PADDINGS, Map


class GMS(Map):
    """The map of GMSD (Xue, Zhang, Mou and Bovik 2014).

    ``(2ab + constant) / (a² + b² + constant)`` for the Prewitt gradient magnitudes a and b of the
    halved images. The authors halve at every size, so ``downsample="auto"`` is 2.
    """

    name = "gms"
    colors = COLORS
    has_kernel = spreads_nan = True
    reach = 1
    presets: ClassVar = {"paper": {"color": "luma8"}}
    operator: ClassVar = gms.PREWITT
    shrink_padding: ClassVar = "zeros"

    def __init__(
        self,
        *,
        constant: float = 170,
        padding: str = "zeros",
        downsample: int | str = 2,
        **options: Any,
    ) -> None:
        super().__init__(downsample=downsample, **options)
        self.constant = checks.require_positive("constant", constant)
        self.padding = checks.require_choice("padding", padding, PADDINGS)

    def factor(self, pair: Pair) -> int:
        return self.downsample if isinstance(self.downsample, int) else 2

    def values(self, pair: Pair, factor: int) -> Tensor:
        operands = Operands.of(*shrink.both(pair, factor, self._shrink_padding()))
        return dispatch.run(gms.GMS_MAP, operands, self._settings(), pair.backend)

    def mean(self, pair: Pair, loss: bool, l1: float = 0.0) -> Tensor | None:
        return None if l1 else self._pooled(pair, False, False, loss)

    def deviation(self, pair: Pair, loss: bool, sample: bool) -> Tensor | None:
        return self._pooled(pair, True, sample, loss)

    def _shrink_padding(self) -> str:
        return self.shrink_padding if self.padding == "zeros" else "symmetric"

    def _settings(self) -> gms.Settings:
        return gms.Settings(self.operator, self.constant, PADDINGS.index(self.padding))

    def _pooled(self, pair: Pair, deviation: bool, sample: bool, loss: bool) -> Tensor | None:
        x, y = pair.distorted, pair.reference
        if not dispatch.serves(gms.GMS_POOLED, x.data):
            return None
        if pair.mask is not None or type(self) not in (GMS, GSIM):
            return None
        factor, padding = self.factor(pair), self._shrink_padding()
        shrinking = shrink.settings_for(x, pair.color, factor, padding)
        if factor > 2 or shrinking.rounded or (shrinking.grey and x.data.shape[1] != 3):
            (x, y), shrinking = shrink.both(pair, factor, padding), shrink.Settings(1)
        settings = gms.Pooling(self._settings(), shrinking, deviation, sample, loss)
        return dispatch.run(gms.GMS_POOLED, Operands.of(x, y), settings, pair.backend)


class GSIM(GMS):
    """Gu's gradient similarity: the same formula with the Scharr operator, at full size."""

    name = "gsim"
    operator: ClassVar = gms.SCHARR
    shrink_padding: ClassVar = "symmetric"

    def __init__(self, *, downsample: int | str = 1, **options: Any) -> None:
        super().__init__(downsample=downsample, **options)

    def factor(self, pair: Pair) -> int:
        return Map.factor(self, pair)
