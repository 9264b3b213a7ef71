"""Phase congruency, as a module and for a pair of pictures."""

from torch import Tensor, nn

from torchiqa.core.picture import Pair
from torchiqa.kernels import shrink
from torchiqa.kernels.phase import congruency


class PhaseCongruency(nn.Module):
    """How well the phases of (N, 1, H, W) levels agree across scales, from 0 to 1."""

    def forward(self, x: Tensor, backend: str = "auto") -> Tensor:
        return congruency(x, backend)


def congruencies(pair: Pair, factor: int) -> tuple[Tensor, Tensor]:
    """Of both pictures, computed once for the map and its weights."""
    return pair.each(
        ("pc", factor), lambda p: congruency(shrink.grey(pair, p, factor, "zeros"), pair.backend)
    )
