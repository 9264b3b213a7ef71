"""The absolute error in the Fourier domain, and in a Laplacian pyramid."""

import functools

import torch
from torch import Tensor

from torchiqa.core.inputs.pair import Pair
from torchiqa.core.inputs.policy import COLORS
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import About, Metric
from torchiqa.core.options import Option, one_of, whole
from torchiqa.transforms.pyramids import LaplacianPyramid


def _error(pair: Pair) -> Tensor:
    """In the reference's units. Both transforms are linear, so they need only the difference."""
    x, y = pair.planes()
    return (x - y) * pair.unit


class FFT(Metric):
    r"""The absolute error of the Fourier spectrum, which deblurring networks add to L1.

    It misses where an error lies, and how visible it is.

    $$\operatorname{mean} \frac{|\operatorname{Re} F(x - y)| + |\operatorname{Im} F(x - y)|}{2}$$

    F is ``torch.fft.fft2``. As in the paper's program it is not normalised, so the score grows with
    the image's side. With ``norm=ortho``, and in a recipe, it does not.

    >>> FFT()(torch.full((1, 3, 8, 8), 0.5), torch.zeros(1, 3, 8, 8))
    tensor([0.2500])
    """

    name = "fft"
    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    spreads_nan = _in_own_units = True
    about = About("Cho et al. 2021", "0 up", verified="closed form")
    citation = "arXiv:2108.05054"
    _recipe_form = "normalised"

    norm = Option("backward", one_of("backward", "ortho"), "How torch.fft scales the spectrum.")

    def score(self, pair: Pair) -> Tensor:
        return self._mean(pair, self.norm)

    def _recipe_loss(self, pair: Pair) -> Tensor:
        return self._mean(pair, "ortho")

    def _recipe_shares(self) -> tuple[float, float]:
        return 0.8, 0.2  # The mean level is one coefficient among all, so L1 holds it.

    def _mean(self, pair: Pair, norm: str) -> Tensor:
        return torch.view_as_real(torch.fft.fft2(_error(pair), norm=norm)).abs().flatten(1).mean(1)


class Laplacian(Metric):
    r"""The absolute error in each band of a Laplacian pyramid, so that coarse errors count more.

    It misses that texture hides an error.

    $$\sum_j \operatorname{mean} \left|B_j(x - y)\right|$$

    B runs over ``levels`` bands and the remainder, each in the reference's units. The filter is the
    binomial one of five taps, and the borders reflect: both are our choice.

    >>> Laplacian()(torch.full((1, 3, 32, 32), 0.5), torch.zeros(1, 3, 32, 32))
    tensor([0.5000])
    """

    name = "laplacian"
    higher_is_better = False
    default_color = "channels"
    colors = COLORS
    takes_mask = spreads_nan = _in_own_units = True
    about = About("Bojanowski et al. 2018", "0 up", verified="closed form")
    citation = "arXiv:1707.05776"

    levels = LaplacianPyramid.levels.of("pyramid").but(check=whole(1, 8))

    def _build_children(self) -> None:
        self.pyramid = LaplacianPyramid()

    def _recipe_shares(self) -> tuple[float, float]:
        return (1.0, 0.0) if self.color == "channels" else super()._recipe_shares()

    def min_size(self) -> int:
        return 2**self.pyramid.levels

    def score(self, pair: Pair) -> Tensor:
        means = []
        for level, band in enumerate(self.pyramid(_error(pair))):
            weight = next(iter(pair.strided_weights(band.shape[2:], 2**level)), None)
            means.append(LocalMap(band.abs(), False, weight).mean() / 2**level)
        return functools.reduce(torch.add, means)
