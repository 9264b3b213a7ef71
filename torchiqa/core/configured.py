"""Modules whose options are their constructor's arguments, so that a spec can name them."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import nn

from torchiqa.core.checks import require_choice, unknown
from torchiqa.core.spec import format_spec

Options = Mapping[str, Any]


class _TakesPreset(type):
    """Expands ``preset=`` and checks the keys before any constructor runs."""

    def __call__(cls: Any, *args: Any, preset: str | None = None, **options: Any) -> Any:
        return cls.build(super().__call__, args, preset, options)


@functools.cache
def _signature_defaults(cls: type) -> dict[str, Any]:
    """Defaults of ``cls``'s constructor and of those that its ``**options`` are passed to."""
    found: dict[str, Any] = {}
    for base in cls.__mro__[: cls.__mro__.index(nn.Module)]:
        if "__init__" not in vars(base):
            continue
        parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        found = found | {
            p.name: p.default
            for p in parameters
            if p.default is not p.empty and p.name not in found
        }
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return found


class Configured(nn.Module, metaclass=_TakesPreset):
    """A module that keeps each keyword argument in an attribute of the same name."""

    name: str = ""
    presets: ClassVar[Mapping[str, Options]] = {"paper": {}}
    preset: str | None = None
    edits: ClassVar[int] = 0
    """How often any module's options were set. What was derived from them may then be stale."""

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if not name.startswith("_") and name != "training":
            Configured.edits += 1

    @classmethod
    def defaults(cls) -> Options:
        return _signature_defaults(cls)

    @classmethod
    def build(cls, construct: Any, args: tuple, preset: str | None, options: Options) -> Any:
        known = cls.defaults()
        required = inspect.signature(cls.__init__).parameters
        for key in options:
            if key not in known and key not in required:
                raise unknown(f"option of {cls.name or cls.__name__}", key, [*known, "preset"])
        if preset is not None:
            preset = require_choice(f"preset of {cls.name}", preset, cls.presets)
            options = {**cls.presets[preset], **options}
        module = construct(*args, **options)
        module.preset = preset
        return module

    def options(self) -> dict[str, Any]:
        """The value of every option."""
        return {key: getattr(self, key) for key in self.defaults()}

    def baseline(self) -> Options:
        return self.defaults()

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return differences(self.options(), self.baseline())

    @property
    def spec(self) -> str:
        """The text from which ``torchiqa.create`` builds this module again."""
        chosen = self.presets[self.preset] if self.preset else {}
        return describe(self.name, self.options(), self.defaults(), self.preset, chosen)

    def extra_repr(self) -> str:
        return self.spec


def differences(options: Options, baseline: Options) -> dict[str, Any]:
    plain = bool | int | float | str | tuple | None
    return {k: v for k, v in options.items() if not isinstance(v, plain) or v != baseline[k]}


def describe(
    name: str, options: Options, defaults: Options, preset: str | None, chosen: Options
) -> str:
    """A spec that names the preset, if that changes anything, and what differs from it."""
    shown = differences(options, {**defaults, **chosen})
    shown.pop("backend", None)  # It changes the speed, not the number.
    return format_spec(
        name, {"preset": preset, **shown} if differences(chosen, defaults) else shown
    )
