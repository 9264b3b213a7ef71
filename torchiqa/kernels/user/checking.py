"""Compare a compiled trace with torch, in value and gradient."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchiqa.core import fusion
from torchiqa.kernels.jit.tape import Unsupported
from torchiqa.kernels.user.deferring import unrecorded

_STRAYS = 1e-3
"""The share of values that may differ more: rounding moves a few across a threshold or a pole."""


def check(ours: Callable[..., Tensor], torchs: Callable, inputs: Sequence[Tensor]) -> None:
    """On these inputs; and on random ones, since flat or equal images would hide much.

    It leaves the inputs' gradients and hooks, and torch's random numbers, alone.
    """
    wanted = [t.requires_grad and torch.is_grad_enabled() for t in inputs]
    generator = torch.Generator().manual_seed(0)

    def random(like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=generator, device="cpu").to(like)

    with torch.inference_mode(False), torch.enable_grad(), unrecorded():
        for given in (inputs, [random(t) * 2 - 0.5 for t in inputs]):
            leaves = [t.detach() for t in given]
            sought = [t.requires_grad_() for t, want in zip(leaves, wanted, strict=True) if want]
            found = ours(*leaves)
            with fusion.using("portable"):
                expected = torchs(leaves)
            _compare(found.detach(), expected.detach(), "value")
            if sought:
                upstream = random(expected) + 0.5
                gradients = (
                    torch.autograd.grad(out, sought, upstream) for out in (found, expected)
                )
                for one, other in zip(*gradients, strict=True):
                    _compare(one, other, "gradient")


def _compare(found: Tensor, expected: Tensor, what: str) -> None:
    """Half of the digits must agree, at the size of a value or of a usual one."""
    eps, finite = torch.finfo(expected.dtype).eps, expected.isfinite()
    if found.shape == expected.shape and torch.equal(found.isfinite(), finite):
        found, expected = found[finite], expected[finite]
        allowed = eps**0.5 * (expected.abs() + expected.abs().nanmedian()) + 16 * eps
        if ((found - expected).abs() > allowed).sum() <= _STRAYS * len(expected):
            return
    raise Unsupported(f"its compiled {what} differs from torch's")
