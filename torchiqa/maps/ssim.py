"""The structural similarity map."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.picture import Pair
from torchiqa.core.reader import COLORS
from torchiqa.kernels import dispatch, shrink, ssim
from torchiqa.kernels.kernel import Operands
from torchiqa.maps.base import PADDINGS, Map


class SSIM(Map):
    """Luminance times contrast and structure (Wang, Bovik, Sheikh and Simoncelli 2004).

    ``(2 μx μy + C1)(2 σxy + C2) / ((μx² + μy² + C1)(σx² + σy² + C2))`` with ``C = (k L)²``, in a
    Gaussian ``window`` of width ``sigma``, or a uniform one if ``sigma`` is 0.
    ``sample_covariance`` divides the variances by n - 1, as scikit-image does.
    """

    name = "ssim"
    default_color = "channels"
    colors = COLORS
    has_kernel = takes_volumes = spreads_nan = True
    presets: ClassVar = {
        "paper": {"color": "luma8", "downsample": "auto"},
        "skimage": {"window": 7, "sigma": 0, "sample_covariance": True},
        "pytorch-msssim": {},
        "3dgs": {"padding": "zeros"},
    }

    def __init__(
        self,
        *,
        window: int = 11,
        sigma: float = 1.5,
        k1: float = 0.01,
        k2: float = 0.03,
        sample_covariance: bool = False,
        padding: str = "valid",
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.window = checks.require_integer("window", window, 3)
        if window % 2 == 0:
            raise ValueError(f"window must be odd, so that it has a centre. Use {window + 1}.")
        self.sigma = checks.require_between("sigma", sigma, 0)
        self.k1 = checks.require_positive("k1", k1)
        self.k2 = checks.require_positive("k2", k2)
        self.sample_covariance = checks.require_flag("sample_covariance", sample_covariance)
        self.padding = checks.require_choice("padding", padding, PADDINGS)
        self.reach = self.window // 2

    def settings(
        self, luminance: bool = True, base: float = 1.0, share: float = -1.0, l1: float = 0.0
    ) -> ssim.Settings:
        c2 = self.k2**2
        if self.sample_covariance:  # Scaling all variances up equals scaling C2 down.
            c2 *= 1 - 1 / self.window ** (3 if self.volume else 2)
        padding = PADDINGS.index(self.padding)
        return ssim.Settings(
            self.window, self.sigma, self.k1**2, c2, padding, luminance, base, share, l1
        )

    def values(self, pair: Pair, factor: int) -> Tensor:
        operands = Operands.of(*shrink.both(pair, factor))
        return dispatch.run(ssim.SSIM_MAP, operands, self.settings(), pair.backend)

    def detail_values(self, pair: Pair, factor: int, loss: bool) -> Tensor:
        operands = Operands.of(*shrink.both(pair, factor))
        return dispatch.run(ssim.SSIM_MAP, operands, self.settings(False), pair.backend)

    def mean(self, pair: Pair, loss: bool, l1: float = 0.0) -> Tensor | None:
        factor = self.factor(pair)
        if l1 and (pair.mask is not None or factor > 1 or pair.color != "channels"):
            return None  # L1 is over the pixels as given, which the kernel would not see.
        x, y = shrink.both(pair, factor)
        settings = self.settings(True, 0.0, 1 - l1, l1) if loss else self.settings()
        operands = Operands.of(x, y, self.weight(pair, factor))
        return dispatch.run(ssim.SSIM_MEAN, operands, settings, pair.backend)

    def size_hint(self) -> str:
        return "Use padding=symmetric, or a smaller window."
