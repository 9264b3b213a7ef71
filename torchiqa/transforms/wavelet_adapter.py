"""Wavelet transforms from elsewhere: pytorch-wavelets', or any module with its interface."""

import functools
import sys
from importlib import import_module, util
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core import safe
from torchiqa.core.checks import canonical
from torchiqa.core.part import Part
from torchiqa.core.tracing import is_differentiated
from torchiqa.transforms.wavelet import DWT, Coefficients, InverseDWT

_PACKAGE = "pytorch_wavelets"


def is_named(text: str) -> bool:
    """Whether it is ``pytorch-wavelets``, or that with a wave, as in ``pytorch-wavelets.haar``."""
    return canonical(text).partition(".")[0] == _PACKAGE


@functools.cache
def _their_module() -> Any:
    """Release 1.3.0 cannot be imported whole, since another part of it needs ``pkg_resources``."""
    if _PACKAGE in sys.modules:
        return import_module(f"{_PACKAGE}.dwt.transform2d")
    if (found := util.find_spec(_PACKAGE)) is None:
        raise ImportError("This wavelet needs the extra wavelets: pip install pytorch-wavelets")
    sys.modules[_PACKAGE] = util.module_from_spec(found)  # Without running its __init__.
    try:
        return import_module(f"{_PACKAGE}.dwt.transform2d")
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]:
            del sys.modules[name]


@functools.cache
def _named(text: str, levels: int, dtype: torch.dtype, device: torch.device) -> nn.Module:
    wave = text.partition(".")[2] or "db2"
    with torch.inference_mode(False):
        return _their_module().DWTForward(levels, wave, "periodization").to(device, dtype)


class WaveletAdapter(Part):
    """A transform with nothing to train. Its taps stay out of ``state_dict`` and of casts.

    pytorch-wavelets' own backward pass is wrong where a level has an odd side. So its gradient is
    autograd's, through the operations of its forward pass.
    """

    _built_in = False

    def __init__(self, given: Any, levels: int) -> None:
        super().__init__()
        self._held, self.levels = (given,), levels
        if isinstance(given, str):
            _named(given, levels, torch.float32, torch.device("cpu"))

    @property
    def given(self) -> Any:
        return self._held[0]

    def forward(self, x: Tensor) -> Coefficients:
        module = self.given
        if isinstance(module, str):
            module = _named(module, self.levels, x.dtype, x.device)
        elif isinstance(module, nn.Module):
            module.to(x)
        if not (_their_class(module) and is_differentiated(x)):
            return module(x)
        (low, details), found = module(x.detach()), []
        steps = _their_class(module).forward.__globals__["lowlevel"]
        taps = module.h0_col, module.h1_col, module.h0_row, module.h1_row
        for bands in details:
            context = SimpleNamespace(save_for_backward=lambda *_: None)
            x, again = steps.AFB2D.forward(context, x, *taps, steps.mode_to_int(module.mode))
            found.append(safe.with_gradient_of(bands, again))
        return safe.with_gradient_of(low, x), found


def _their_class(module: Any) -> Any:
    """Their class, if the module is of it."""
    kinds = (k for k in type(module).__mro__ if k.__module__.startswith(_PACKAGE))
    return next((kind for kind in kinds if kind.__name__ == "DWTForward"), None)


def adapted(given: Any, levels: int) -> nn.Module:
    """The module itself, unless it needs what ``WaveletAdapter`` does."""
    if isinstance(given, nn.Module) and not _their_class(given):
        trained = next(given.parameters(), None) is not None
        if trained or next(given.buffers(), None) is None:
            return given
    return WaveletAdapter(given, levels)


def inverse(dwt: nn.Module, coefficients: Coefficients, like: Tensor) -> Tensor:
    """The image with these coefficients. For an outside transform, the nearest by least squares."""
    if type(dwt) is DWT:
        return InverseDWT(dwt.wave, dwt.mode)(coefficients, like.shape[2:])

    def forward(x: Tensor) -> Tensor:
        low, details = dwt(x)
        return torch.cat([t.flatten(1) for t in (low, *details)], 1)

    with torch.inference_mode(False), torch.enable_grad():
        leaf = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        transformed = forward(leaf)

        def transposed(flat: Tensor) -> Tensor:
            return torch.autograd.grad(transformed, leaf, flat.detach().clone(), retain_graph=True)[
                0
            ]

        wanted = torch.cat([t.flatten(1) for t in (coefficients[0], *coefficients[1])], 1)
        x = torch.zeros_like(leaf)
        residual = direction = transposed(wanted)
        for _ in range(40):  # Conjugate gradients. An orthogonal transform needs one step.
            image, size = transposed(forward(direction)), residual.square().sum((1, 2, 3), True)
            step = safe.divide(size, (direction * image).sum((1, 2, 3), True))
            x, residual = x + step * direction, residual - step * image
            direction = (
                residual + safe.divide(residual.square().sum((1, 2, 3), True), size) * direction
            )
    return x
