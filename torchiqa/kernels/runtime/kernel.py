"""What a fused operation consists of."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import fusion
from torchiqa.core.picture import Picture
from torchiqa.kernels.runtime import pages

Shapes = list[Sequence[int]]


class Operands(NamedTuple):
    """The inputs of a kernel. ``affine`` holds x's gain and offset, then y's."""

    x: Tensor
    y: Tensor | None
    weight: Tensor | None
    affine: tuple[float, float, float, float]
    dtype: torch.dtype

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
        return pages.advised(self.x.new_empty(shape, dtype=self.dtype))


class Kernel:
    """Fused code for a formula's value and gradient.

    The formula is symmetric in x and y, so the gradient for y is that for x after a swap. ``code``
    is the module ``cpu`` or ``cuda`` in the kernel's folder; the two offer the same functions.
    """

    formula: ClassVar[str]
    """Its path within the package."""
    Settings: ClassVar[Any]
    """A named tuple of the formula's keywords."""
    probe: ClassVar[Any]
    """Settings for the check on first use."""
    probe_shape: ClassVar[tuple[int, ...]] = (1, 3, 27, 38)
    devices: ClassVar[tuple[str, ...]] = ("cpu", "cuda")
    images: ClassVar[int] = 1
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

    def __init__(self) -> None:
        self.name = self.formula.rpartition(".")[2]

    def shapes(self, x: Tensor, settings: Any, keep: bool) -> Shapes:
        """Of the result; and with ``keep``, of what a forward pass keeps for the gradient."""
        raise NotImplementedError

    def obstacle(self, x: Tensor, settings: Any) -> str | None:
        """Why the fused code cannot take this call, if it cannot."""
        return None

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, *kept: Tensor
    ) -> None:
        code.forward(operands, settings, out, *kept)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, *kept: Tensor
    ) -> Tensor:
        """The gradient for x. It may be built in ``kept``'s memory."""
        gradient = operands.empty(operands.x.shape)
        code.backward(operands, settings, upstream, gradient, *kept)
        return gradient

    def fused(self, code: Any, operands: Operands, settings: Any, keep: bool) -> list:
        """The result, and then what is kept."""
        x, found = operands.x, []
        for shape in self.shapes(x, settings, keep):
            fresh = x.new_empty(shape, dtype=operands.dtype)
            found.append(fresh if fresh.nbytes < pages.LARGE else pages.advised(fresh))
        self.forward(code, operands, settings, *found)
        return found

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list
    ) -> Tensor:
        if not kept and len(self.shapes(operands.x, settings, True)) > 1:
            kept = self.fused(code, operands, settings, True)[1:]
        return self.backward(code, operands, settings, upstream, *kept)

    def portable(self, operands: Operands, settings: Any) -> Tensor:
        """The formula, with no kernel in any of its parts."""
        x, _, weight, affine, dtype = operands
        images: list[Any] = [Picture(x, dtype, *affine[:2])]
        images += [Picture(operands.other, dtype, *affine[2:])] * (self.images > 1)
        formula = getattr(import_module(f"torchiqa.{self.formula.rpartition('.')[0]}"), self.name)
        with fusion.using("portable"):
            return formula(*images, *[weight] * (weight is not None), **settings._asdict())

    def portable_gradients(
        self, operands: Operands, settings: Any, upstream: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        """Gradients for x and y that can be differentiated again."""

        def portable(inputs: Sequence[Tensor]) -> Tensor:
            return self.portable(operands._replace(x=inputs[0], y=inputs[1]), settings)

        return portable_gradients(portable, (operands.x, operands.other), upstream, wanted)


def portable_gradients(
    function: Callable[[Sequence[Tensor]], Tensor],
    inputs: Sequence[Tensor],
    upstream: Tensor,
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """By autograd, inside a backward pass. They carry a graph if that pass builds one."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad(), torch.autocast(upstream.device.type, enabled=False):
        # Views keep the gradients apart where two inputs are one tensor.
        views = [t.view_as(t) for t in inputs]
        out = function(views)
    chosen = [t for t, want in zip(views, wanted, strict=True) if want]
    found = iter(
        torch.autograd.grad(out, chosen, upstream, create_graph=differentiable, allow_unused=True)
    )
    return [next(found) if want else None for want in wanted]
