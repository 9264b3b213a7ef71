"""The base of every module in the package, and the rule for when one need not be called.

A *part* is a module that a metric or a loss is made of, such as a map or a pooling. A faster way
often exists that gives the result of several parts without calling them. It is only taken where
nobody could tell: ``can_skip`` decides that.
"""

from collections.abc import Callable
from types import MethodType
from typing import Any, ClassVar, TypeVar

from torch import nn

from torchiqa.core import services, torch_internals

_T = TypeVar("_T", bound=type)


class Stored:
    """It is pickled under a stable name, so that its class may move. See ``torchiqa.stored``."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return services.reduce(self)


def stored(kind: _T) -> _T:
    """The same for a named tuple, which can have no base class."""
    setattr(kind, "__reduce_ex__", Stored.__reduce_ex__)  # noqa: B010
    return kind


class Part(Stored, nn.Module):
    """A module that notices when a user changes what it does."""

    _built_in = True
    """Whether it does exactly what the package wrote: it is no user's subclass or patched copy."""
    _fallbacks: ClassVar[dict[str, dict[str, Any]]] = {}
    """For a method, the members that take its result for granted, each with a general version.

    A built-in loss, for example, does not call ``score``. If a user overrides ``score``, that loss
    would be wrong, and gives way to the one that follows from any score.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._built_in = vars(cls).get("_built_in", _is_ours(cls))
        if not _is_ours(cls):
            _fall_back(cls, lambda name, general: setattr(cls, name, general))

    def __init__(self) -> None:
        super().__init__()
        services.load_kernels()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if callable(usual := getattr(type(self), name, None)):
            if isinstance(value, MethodType) and value == MethodType(
                usual, self
            ):  # It has been put back.
                del vars(self)[name]
            self._notice_own_methods()

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        if callable(getattr(type(self), name, None)):
            self._notice_own_methods()

    def _notice_own_methods(self) -> None:
        """Methods that are assigned to this instance count as a subclass's would."""
        own, kind = vars(self), type(self)
        for name in own.pop("_fallen_back", ()):
            if own.get(name) in [
                _bound(m[name], self) for m in self._fallbacks.values() if name in m
            ]:
                del own[name]
        own.pop("_built_in", None)
        if any(callable(getattr(kind, name, None)) and callable(own[name]) for name in own):
            before = set(own)
            _fall_back(self, lambda name, general: own.update({name: _bound(general, self)}))
            own.update(_built_in=False, _fallen_back=tuple(own.keys() - before))

    def __setstate__(self, state: dict[str, Any]) -> None:
        services.load_kernels()
        services.set_state(self, state)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torchiqa.")


def _bound(member: Any, module: Part) -> Any:
    return MethodType(member, module) if callable(member) else member


def is_overridden(owner: Any, name: str) -> bool:
    """Whether a user gave a module or a class this member: by a subclass, a mixin or assignment."""
    if not isinstance(owner, type):
        if name in vars(owner) and callable(vars(owner)[name]):
            return True
        owner = type(owner)
    return not _is_ours(next(kind for kind in owner.__mro__ if name in vars(kind)))


def _fall_back(owner: Any, put: Callable[[str, Any], None]) -> None:
    for method, members in owner._fallbacks.items():
        if is_overridden(owner, method):
            for name, general in members.items():
                if not is_overridden(owner, name):
                    put(name, general)


def can_skip(*modules: nn.Module) -> bool:
    """Whether these modules and their children are built in, and have no hooks or overrides."""
    return torch_internals.all_marked_and_unhooked(modules, "_built_in")


def identity(module: nn.Module) -> Any:
    """A key under which a module's results may be kept and shared, or ``None`` if they may not."""
    eager = torch_internals.mode() == torch_internals.EAGER
    if not eager or not can_skip(module) or any(True for _ in module.parameters()):
        return None
    options = getattr(module, "options", None)
    return module if options is None else (type(module), *options().items())
