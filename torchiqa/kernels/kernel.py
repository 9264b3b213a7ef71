"""What a fused operation consists of."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchiqa.core.picture import Picture
from torchiqa.kernels import pages


class Operands(NamedTuple):
    """The inputs of a kernel. ``affine`` holds x's gain and offset, then y's."""

    x: Tensor
    y: Tensor | None
    weight: Tensor | None
    affine: tuple[float, float, float, float]
    dtype: torch.dtype

    @classmethod
    def of(cls, x: Picture, y: Picture | None = None, weight: Tensor | None = None) -> "Operands":
        if y is None:
            return cls(x.data, None, weight, (x.gain, x.offset, 1.0, 0.0), x.dtype)
        data = y.data if y.data.shape[0] == x.data.shape[0] else y.data.expand_as(x.data)
        return cls(x.data, data, weight, (x.gain, x.offset, y.gain, y.offset), x.dtype)

    @classmethod
    def plain(cls, x: Tensor, y: Tensor | None = None) -> "Operands":
        """Floats that need no scaling. One ``y`` broadcasts over the batch."""
        return cls.of(Picture(x, x.dtype), None if y is None else Picture(y, y.dtype))

    @property
    def other(self) -> Tensor:
        """``y``, or ``x`` again for a kernel with one input."""
        return self.x if self.y is None else self.y

    def swapped(self) -> "Operands":
        gain_x, offset_x, gain_y, offset_y = self.affine
        affine = (gain_y, offset_y, gain_x, offset_x)
        return Operands(self.other, self.x, self.weight, affine, self.dtype)

    def x_levels(self) -> Tensor:
        return Picture(self.x, self.dtype, *self.affine[:2]).levels()

    def y_levels(self) -> Tensor:
        return Picture(self.other, self.dtype, *self.affine[2:]).levels()

    def empty(self, shape: Sequence[int]) -> Tensor:
        return pages.advised(self.x.new_empty(shape, dtype=self.dtype))


class Kernel:
    """An operation with a portable definition and fused code for its value and gradient.

    The operation is symmetric in x and y, so the gradient for y is that for x after a swap.
    ``code`` is the module ``kernels.cpu.<module>`` or ``kernels.cuda.<module>``; the two offer
    the same functions. ``settings`` is a named tuple of numbers.
    """

    name: ClassVar[str]
    module: ClassVar[str]
    devices: ClassVar[tuple[str, ...]] = ("cpu", "cuda")
    probe_shape: ClassVar[tuple[int, ...]] = (1, 3, 27, 38)
    has_gradient: ClassVar[bool] = True
    """Without one, a call that needs a gradient takes the portable path."""
    settings_type: ClassVar[Any] = None
    """Kernels that set this are registered with ``torch.library``; others compile portably."""

    def portable(self, operands: Operands, settings: Any) -> Tensor:
        raise NotImplementedError

    def shape(self, x: Tensor, settings: Any) -> Sequence[int]:
        raise NotImplementedError

    def kept_shapes(self, x: Tensor, settings: Any) -> list[Sequence[int]]:
        """Shapes of what a forward pass keeps for the gradient."""
        return []

    def forward(
        self, code: Any, operands: Operands, settings: Any, out: Tensor, kept: list[Tensor]
    ) -> None:
        """Fill ``out``, and ``kept`` unless it is empty."""
        code.forward(operands, settings, out)

    def backward(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        """The gradient for x. It may be built in ``kept``'s memory."""
        gradient = operands.empty(operands.x.shape)
        code.backward(operands, settings, upstream, gradient)
        return gradient

    def obstacle(self, operands: Operands, settings: Any) -> str | None:
        """Why the fused code cannot take this call, if it cannot."""
        return None

    def only_launches(self, operands: Operands) -> bool:
        """Whether a forward pass on the CPU is launches alone, which ``replay`` can repeat."""
        return False

    def probe(self) -> Any:
        """Settings for the check on first use."""
        raise NotImplementedError

    def fused(
        self, code: Any, operands: Operands, settings: Any, keep: bool
    ) -> tuple[Tensor, list[Tensor]]:
        out = operands.empty(self.shape(operands.x, settings))
        kept = [operands.empty(s) for s in self.kept_shapes(operands.x, settings)] if keep else []
        self.forward(code, operands, settings, out, kept)
        return out, kept

    def fused_gradient(
        self, code: Any, operands: Operands, settings: Any, upstream: Tensor, kept: list[Tensor]
    ) -> Tensor:
        if not kept and self.kept_shapes(operands.x, settings):
            kept = self.fused(code, operands, settings, keep=True)[1]
        return self.backward(code, operands, settings, upstream, kept)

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
