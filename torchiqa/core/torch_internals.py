"""Every use of a private name of torch. Each has a fallback that is slower, and never wrong."""

import ctypes
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

EAGER, TRACED, EXPOSED, NO_MEMORY = range(4)
"""Ordinary tensors; stand-ins, as under ``torch.compile``; a tool that must see each operation;
and tensors that a kernel cannot read."""

_PLAIN = (Tensor, nn.Parameter)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_F = TypeVar("_F", bound=Callable[..., Any])

_core: Any = torch._C
_KNOWN = (
    all(
        hasattr(_core, name)
        for name in ("_len_torch_dispatch_stack", "_has_storage", "_is_tracing")
    )
    and hasattr(_core, "_are_functorch_transforms_active")
    and hasattr(Tensor, "_is_zerotensor")
    and all(hasattr(nn.Module(), name) for name in ("_modules", *_HOOKS))
    and hasattr(forward_ad, "_current_level")
)
_GLOBAL_HOOKS = tuple(getattr(nn.modules.module, f"_global{name}", True) for name in _HOOKS)

is_autocast_on: Callable[[], bool] = getattr(_core, "_is_any_autocast_enabled", lambda: True)


def mode(*tensors: Tensor | None) -> int:
    """How torch is running the present call, on these tensors."""
    if not _KNOWN or _core._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return EXPOSED
    if torch.compiler.is_compiling() or _core._len_torch_dispatch_stack() > 0:
        # From torch 2.8 to 2.11, torch.compile takes the public function to be always true.
        flag = getattr(torch.compiler, "_is_exporting_flag", None)
        return EXPOSED if (torch.compiler.is_exporting() if flag is None else flag) else TRACED
    if _core._is_tracing():
        return EXPOSED
    for t in tensors:
        # Subclasses, batched tensors, and the lazy zeros and negatives of autograd.
        if t is not None and (
            type(t) not in _PLAIN
            or not _core._has_storage(t)
            or t.is_nested
            or t.is_neg()
            or t._is_zerotensor()
        ):
            return NO_MEMORY
    return EAGER


def children(module: nn.Module) -> Any:
    """A module's children by name, without the microsecond that each attribute takes."""
    return module._modules if _KNOWN else dict(module.named_children())


def has_hooks(module: nn.Module) -> bool:
    """Whether a hook would notice if the module were not called."""
    own = vars(module)
    return not _KNOWN or any(_GLOBAL_HOOKS) or any(own[name] for name in _HOOKS)


def all_marked_and_unhooked(modules: Iterable[Any], mark: str) -> bool:
    """Whether these modules and all below them have a true attribute ``mark``, and no hooks.

    Every call of a loss asks this of a dozen modules, so it is written as one plain loop.
    """
    if not _KNOWN or _GLOBAL_HOOKS[0] or _GLOBAL_HOOKS[1] or _GLOBAL_HOOKS[2] or _GLOBAL_HOOKS[3]:
        return False
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if not getattr(module, mark, False):
            return False
        own = module.__dict__
        if own["_forward_hooks"] or own["_forward_pre_hooks"]:
            return False
        if own["_backward_hooks"] or own["_backward_pre_hooks"]:
            return False
        if own["_modules"]:
            waiting += own["_modules"].values()
    return True


def constant_under_compile(function: _F) -> _F:
    """``torch.compiler.assume_constant_result``, without its import of the compiler.

    If the mark were not known, the compiler would trace the function or break the graph there.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def openmp_entry() -> Any:
    """The function that runs code on torch's own team of threads, or ``None``."""
    try:
        return ctypes.CDLL(_core.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


def rounds_products() -> bool:
    """Whether a product of float32 matrices may be rounded to TF32 or bfloat16."""
    try:
        return torch.compiler.is_compiling() or torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It was set for one backend alone.
        return True
