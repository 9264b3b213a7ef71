"""Order statistics. On a GPU, torch's ``kthvalue`` gives each row to a single block of threads."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.kernels.runtime.dispatch import implements
from torchiqa.kernels.runtime.kernel import Kernel, Shapes
from torchiqa.transforms.selection import ranked


@implements(ranked)
class Selection(Kernel):
    probe: ClassVar = {"first": 1000, "many": 2}
    devices, has_gradient, merges = ("cuda",), False, True

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        return [(x.shape[0], settings.many)]
