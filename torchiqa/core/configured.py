"""Modules with options, so that a spec can name them."""

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, ClassVar

from torch import nn

from torchiqa.core import fusion, private
from torchiqa.core.checks import require_choice, unknown
from torchiqa.core.options import Option, plain
from torchiqa.core.spec import format_spec

Options = Mapping[str, Any]
FORMAT = 2
"""Of a pickled module. One of format 1 has no mark."""

_Parameter = inspect.Parameter
_owners: "weakref.WeakKeyDictionary[nn.Module, weakref.WeakSet]" = weakref.WeakKeyDictionary()


class Configured(nn.Module):
    """A module whose options are declared as ``Option``s.

    A subclass may also write a constructor that keeps each keyword in an attribute of that name.
    It makes its children in ``assemble``, and derives what follows from its options in ``settle``.
    """

    name: str = ""
    label: str = ""
    """What a spec calls it: the name, or the path of an outside class that has none of its own."""
    origin: str | None = None
    """For outside code that a spec loaded, the digest of what it then consisted of."""
    presets: ClassVar[Mapping[str, Options]] = {"paper": {}}
    preset: str | None = None
    declared: ClassVar[Mapping[str, Option]] = {}
    builtin: ClassVar[bool] = True
    takes_positional: ClassVar[bool] = True
    _written: ClassVar[Callable[..., None] | None] = None
    _settled = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.builtin = vars(cls).get("builtin", cls.__module__.startswith("torchiqa."))
        named = cls.__module__.startswith("torchiqa.") or "name" in vars(cls)
        cls.label = "" if named else f"{cls.__module__}:{cls.__qualname__}"
        inherited: dict[str, Option] = {}
        for base in reversed(cls.__mro__[1:]):
            inherited |= vars(base).get("declared", {})
        own = {}
        for key, value in list(vars(cls).items()):
            if key in inherited and not hasattr(value, "__get__"):  # Only a new default.
                setattr(cls, key, value := inherited[key].but(default=value))
            if isinstance(value, Option):
                own[value.name] = value
        # Options that can come by position keep their places, and the others show newest first.
        cls.declared = inherited | own if cls.takes_positional else own | inherited | own
        cls._written = vars(cls).get("__init__")
        cls.refresh_constructor()

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__()
        fusion.attach_kernels()
        if len(args) > len(self.declared) * self.takes_positional:
            raise TypeError(f"Give the options of {type(self).__name__} as keywords.")
        by_position = dict(zip(self.declared, args, strict=False))
        if twice := by_position.keys() & options.keys():
            raise TypeError(f"The option {twice.pop()} is given twice. Keep one.")
        self.assemble()
        for key, option in self.declared.items():
            self._store(option, (by_position | options).get(key, option.default))
        self._settle()

    @classmethod
    def refresh_constructor(cls) -> None:
        """Give the class a constructor that takes ``preset`` and shows every option."""
        written = cls._written

        def __init__(self: Any, *args: Any, **options: Any) -> None:
            def construct(*args: Any, **options: Any) -> None:
                if written:
                    written(self, *args, **options)
                else:
                    super(cls, self).__init__(*args, **options)

            if type(self) is cls:
                self.build(construct, args, options.pop("preset", None), options)
            else:
                construct(*args, **options)

        __init__.__signature__ = inspect.Signature(cls._parameters_shown())  # type: ignore[attr-defined]
        __init__.__qualname__ = f"{cls.__qualname__}.__init__"
        __init__.__doc__ = "\n".join(
            f"{key}: {option.__doc__}" + " It can be learned." * option.learnable
            for key, option in cls.documented().items()
        )
        cls.__init__ = __init__  # type: ignore[method-assign]

    @classmethod
    def documented(cls) -> Mapping[str, Option]:
        return cls.declared

    @classmethod
    @functools.cache
    def _parameters_written(cls) -> tuple[dict[str, inspect.Parameter], bool]:
        """Of the constructors that subclasses wrote, and whether those pass other keywords on."""
        found: dict[str, inspect.Parameter] = {}
        for written in filter(None, (vars(base).get("_written") for base in cls.__mro__)):
            _, *parameters = inspect.signature(written).parameters.values()
            for p in parameters:
                if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in found:
                    found[p.name] = p if written is cls._written else p.replace(kind=p.KEYWORD_ONLY)
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                return found, False
        return found, True

    @classmethod
    def _parameters_shown(cls) -> list[inspect.Parameter]:
        found = cls._parameters_written()[0]
        by_position = cls.takes_positional and not found
        kind = _Parameter.POSITIONAL_OR_KEYWORD if by_position else _Parameter.KEYWORD_ONLY
        rest = [_Parameter(k, kind, default=v) for k, v in cls.defaults().items() if k not in found]
        preset = _Parameter("preset", _Parameter.KEYWORD_ONLY, default=None)
        first = _Parameter("self", _Parameter.POSITIONAL_OR_KEYWORD)
        return [first, *(found | {p.name: p for p in (*rest, preset)}).values()]

    @classmethod
    def defaults(cls) -> Options:
        written, passed_on = cls._parameters_written()
        found = {k: p.default for k, p in written.items() if p.default is not p.empty}
        declared = cls.declared.items() if passed_on else ()
        return found | {k: option.default for k, option in declared if k not in found}

    def build(self, construct: Any, args: tuple, preset: str | None, options: Options) -> None:
        """Check the keys and expand the preset, before any constructor runs."""
        known = self.defaults()
        for key in options.keys() - known.keys() - self._parameters_written()[0].keys():
            raise unknown(f"option of {self.name or type(self).__name__}", key, [*known, "preset"])
        if preset is not None:
            preset = require_choice(f"preset of {self.name}", preset, self.presets)
            options = {**self.presets[preset], **options}
        construct(*args, **options)
        self.preset = preset

    def assemble(self) -> None:
        """Make the children, with their default options."""

    def settle(self) -> None:
        """Check the options together, and set what follows from them. It runs after each change."""

    def _settle(self) -> None:
        self._settled = False  # What ``settle`` sets is no change of its own.
        try:
            self.settle()
        finally:
            self._settled = True
        for owner in list(_owners.get(self, ())):
            if owner._settled and any(child is self for child in owner.children()):
                owner._settle()

    def _store(self, option: Option, value: Any) -> None:
        value = option.checked(value)
        if option.store:
            option.store(self, value)
            return
        with suppress(AttributeError):  # A number may replace a parameter.
            delattr(self, option.name)
        super().__setattr__(option.name, value)

    def _adopt(self, child: Any) -> None:
        if isinstance(child, Configured):
            _owners.setdefault(child, weakref.WeakSet()).add(self)

    def __setattr__(self, name: str, value: Any) -> None:
        """A change that this module or one that holds it refuses is undone."""
        option, is_module = self.declared.get(name), isinstance(value, nn.Module)
        if option and not (is_module and hasattr(type(self), f"_{name}")):
            before = self.option(name) if self._settled else None
            put: Callable = lambda value: self._store(option, value)  # noqa: E731
        else:
            before = getattr(self, name, None) if self._settled else None
            put = lambda value: nn.Module.__setattr__(self, name, value)  # noqa: E731
        put(value)
        self._adopt(value)
        if self._settled and (option or is_module or name in self._parameters_written()[0]):
            try:
                self._settle()
            except ValueError:
                put(before)
                self._settle()
                raise

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        fusion.attach_kernels()
        if vars(self).pop("_format", 1) < FORMAT:
            self.upgrade()
            self._settle()
        for child in self.children():
            self._adopt(child)

    def upgrade(self) -> None:
        """From a pickle of format 1, which has each option as an attribute, and fewer children."""
        old, children = vars(self), dict(self.named_children())
        stored = {key: old.pop(key) for key in self.declared if key in old}
        self.assemble()
        for key, child in children.items():
            if isinstance(child, Configured):
                self.add_module(key, child)
        for key, option in self.declared.items():
            if key in stored or not option.load:
                self._store(option, stored.get(key, option.default))

    def update(self, changes: Options) -> None:
        """Set several options that might not suit each other one at a time."""
        self._settled = False
        try:
            for key, value in changes.items():
                setattr(self, key, value)
        finally:
            self._settle()

    def option(self, key: str) -> Any:
        load = key in self.declared and self.declared[key].load
        return load(self) if load else getattr(self, key)

    def options(self) -> dict[str, Any]:
        """The value of every option."""
        return {key: self.option(key) for key in self.defaults()}

    def baseline(self) -> Options:
        return self.defaults()

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return differences(self.options(), self.baseline())

    @property
    def spec(self) -> str:
        """The text from which ``torchiqa.create`` builds this module again, as it now is."""
        chosen = self.presets[self.preset] if self.preset else {}
        name = self.label or self.name
        return describe(name, self.options(), self.defaults(), self.preset, chosen)

    def extra_repr(self) -> str:
        return self.spec if self.name else format_spec("", self.changed())[1:]


def _is_builtin(module: nn.Module) -> bool:
    return getattr(module, "builtin", type(module).__module__.startswith("torchiqa."))


def is_plain(*modules: nn.Module) -> bool:
    """Whether these are all built in and have no hooks, so that nothing must see their calls."""
    return not private.is_observed(*modules) and all(
        _is_builtin(m) and is_plain(*(c for c in private.children(m).values() if c is not None))
        for m in modules
    )


def identity(module: nn.Module) -> Hashable:
    """A key under which a module's results may be shared, or ``None`` if they may not."""
    if (
        private.mode() != private.EAGER
        or not is_plain(module)
        or any(True for _ in module.parameters())
    ):
        return None
    return (type(module), *module.options().items()) if isinstance(module, Configured) else module


def differences(options: Options, baseline: Options) -> dict[str, Any]:
    simple = bool | int | float | str | tuple | None
    return {k: v for k, v in options.items() if not isinstance(v, simple) or v != baseline[k]}


def describe(
    name: str, options: Options, defaults: Options, preset: str | None, chosen: Options
) -> str:
    """A spec that names the preset, if that changes anything, and what differs from it."""
    shown = differences({k: plain(v) for k, v in options.items()}, {**defaults, **chosen})
    shown.pop("backend", None)  # It changes the speed, not the number.
    return format_spec(
        name, {"preset": preset, **shown} if differences(chosen, defaults) else shown
    )
