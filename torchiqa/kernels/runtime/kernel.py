"""What the author of a kernel writes: a subclass of ``Kernel``, beside the code for each device."""

import functools
import inspect
from collections import namedtuple
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import fusion
from torchiqa.core.inputs.pair import Picture
from torchiqa.kernels.runtime import memory

Shapes = list[Sequence[int]]


class Operands(NamedTuple):
    """The inputs of a kernel. ``affine`` has the gain and offset that give x's levels, then y's."""

    x: Tensor
    y: Tensor | None
    weight: Tensor | None
    affine: tuple[float, float, float, float]
    dtype: torch.dtype
    """The precision to work in."""

    @classmethod
    def plain(cls, x: Tensor, y: Tensor | None = None) -> "Operands":
        return cls(x, y, None, (1.0, 0.0, 1.0, 0.0), x.dtype)

    @property
    def other(self) -> Tensor:
        """``y``, or ``x`` again for a kernel with one input."""
        return self.x if self.y is None else self.y

    def swapped(self) -> "Operands":
        gain_x, offset_x, gain_y, offset_y = self.affine
        affine = (gain_y, offset_y, gain_x, offset_x)
        return Operands(self.other, self.x, self.weight, affine, self.dtype)

    def empty(self, shape: Sequence[int]) -> Tensor:
        return memory.empty(self.x, shape, self.dtype)


@functools.cache
def settings_of(*functions: Callable) -> Any:
    """A named tuple of these functions' keyword-only parameters, with their defaults."""
    parameters = [p for f in functions for p in inspect.signature(f).parameters.values()]
    keywords = list({p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY}.values())
    keywords.sort(key=lambda p: p.default is not p.empty)
    defaults = [p.default for p in keywords if p.default is not p.empty]
    return namedtuple("Settings", [p.name for p in keywords], defaults=defaults)


class Kernel:
    """Fast code for a formula's value and gradient. ``dispatch.implements`` binds the two.

    Methods get the ``code``, the module ``cpu`` or ``cuda`` in the kernel's folder, and the
    ``settings``, which are the formula's keywords. A formula of two images must be symmetric in
    them, for the gradient for y is taken as that for x after a swap.
    """

    probe: ClassVar[dict[str, Any]]
    """Keywords for the check on first use."""
    probe_shape: ClassVar[tuple[int, ...]] = (1, 3, 27, 38)
    devices: ClassVar[tuple[str, ...]] = ("cpu", "cuda")
    images: ClassVar[int] = 1
    results: ClassVar[int] = 1
    """How many the formula gives. Only the first has a gradient."""
    scales: ClassVar[bool] = False
    """Whether it applies ``affine`` and reads any dtype. Otherwise it gets levels."""
    has_gradient: ClassVar[bool] = True
    """Without one, a call that needs a gradient runs the formula."""
    required: ClassVar[bool] = False
    """Whether ``backend="fused"`` raises an error when it cannot run."""
    operator: ClassVar[bool] = False
    """Whether ``torch.compile`` meets it as an operator. Otherwise it compiles the formula."""
    merges: ClassVar[bool] = False
    """Whether its launches can wait in the ``queue``, and leave as one with others."""

    def __init__(self, formula: Callable, *passes_keywords_to: Callable) -> None:
        self.formula, self.name = formula, formula.__name__
        self.Settings = settings_of(formula, *passes_keywords_to)

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        """Of the results; and with ``keep``, of what a forward pass keeps for the gradient."""
        raise NotImplementedError

    def probe_weight(self, noise: Tensor) -> Tensor | None:
        """The third input for the check on first use, if the formula needs one."""
        return None

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        """Why the code cannot take this call, if it cannot."""
        return None

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        """Fill tensors of the ``shapes``."""
        code.forward(operands, settings, out, *kept)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        """The gradient for x. It may be built in ``kept``'s memory."""
        gradient = operands.empty(operands.x.shape)
        code.backward(operands, settings, upstream, gradient, *kept)
        return gradient

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        """The results, and then what is kept."""
        found = [operands.empty(shape) for shape in self.shapes(operands.x, settings, keep)]
        self.forward(code, operands, settings, *found)
        return found

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: Sequence[Tensor]
    ) -> Tensor:
        """``backward``, which first computes again what is no longer kept."""
        if not kept and len(self.shapes(operands.x, settings, True)) > self.results:
            kept = self.fused(code, operands, settings, True)[self.results :]
        return self.backward(code, operands, settings, upstream, *kept)

    def portable(self, operands: Operands, settings: Any) -> list[Tensor]:
        """The results by the formula, with no kernel in any of its parts."""
        x, _, weight, affine, dtype = operands
        images: list[Any] = [Picture(x, dtype, *affine[:2])]
        if self.images > 1:
            images.append(Picture(operands.other, dtype, *affine[2:]))
        if weight is not None:
            images.append(weight)
        with fusion.using("portable"):
            found = self.formula(*images, **settings._asdict())
        return list(found) if self.results > 1 else [found]
