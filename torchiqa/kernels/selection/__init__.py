"""Order statistics. On a GPU, torch's ``kthvalue`` gives each row to a single block of threads."""

from typing import Any, NamedTuple

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import attach
from torchiqa.kernels.runtime.kernel import Kernel, Shapes


class Ranks(NamedTuple):
    first: int
    many: int


class Selection(Kernel):
    formula, Settings, probe = "transforms.selection.ranked", Ranks, Ranks(1000, 2)
    devices, has_gradient, merges = ("cuda",), False, True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(x.shape[0], settings.many)]


SELECTION = attach(Selection())
