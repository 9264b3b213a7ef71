"""A metric made of a map and a pooling."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from torchiqa.core import checks, masks, private, safe
from torchiqa.core.configured import Configured, Options, describe, differences
from torchiqa.core.local import LocalMap
from torchiqa.core.metric import Metric
from torchiqa.core.options import Option
from torchiqa.core.picture import Pair
from torchiqa.core.reader import Reader
from torchiqa.core.wrapped import Recipe
from torchiqa.maps.ae import AE
from torchiqa.maps.base import Map
from torchiqa.maps.outside import Outside as OutsideMap
from torchiqa.maps.se import SE
from torchiqa.pooling.base import Outside as OutsidePooling
from torchiqa.pooling.base import Pooling
from torchiqa.pooling.mean import Mean


def _presets(local_map: Any, pooling: Any) -> dict[str, Options]:
    paper = {**local_map.presets.get("paper", {}), **pooling.presets.get("paper", {})}
    return {**pooling.presets, **local_map.presets, "paper": paper | dict(pooling.map_paper)}


def _keys(local_map: Any, pooling: Any) -> dict[str, tuple[int, str]]:
    """Each option's part and its name there. A name that both have is the map's."""
    keys = {key: (0, key) for key in local_map.defaults()}
    return keys | {f"pooling_{k}" if k in keys else k: (1, k) for k in pooling.defaults()}


def _defaults(local_map: Any, pooling: Any) -> dict[str, Any]:
    fixed = dict(pooling.map_defaults)
    if fixed.get("color") not in local_map.colors:
        fixed.pop("color", None)  # A colour map brings its own space.
    each = local_map.defaults(), pooling.defaults()
    return {key: each[k][name] for key, (k, name) in _keys(local_map, pooling).items()} | fixed


def _as_part(given: Any, kind: type, adapter: type) -> Any:
    if issubclass(given if isinstance(given, type) else type(given), kind):
        return given
    if isinstance(given, type | Configured) or not callable(given):
        raise TypeError("Pooled takes a map and a pooling: Pooled(maps.GMS(), pooling.Mean()).")
    return adapter(given)


def _changed_copy(part: Configured, changes: Options) -> Configured:
    """It shares the part's parameters, and has its hooks."""
    twin = copy.deepcopy(part, {id(parameter): parameter for parameter in part.parameters()})
    twin.update(changes)
    return twin


class Pooled(Metric):
    """Any map with any pooling. It holds the very modules that it is given, and calls them.

    Keyword options are for the part that has them, and change no module that you gave. Those of
    reading, such as ``color``, are applied here. For any other, this metric holds a copy of the
    part, which shares its parameters.

    A subclass that sets ``name`` and ``parts`` is a named metric; ``fixed`` changes its defaults.

    Args:
        local_map: A ``Map``, or a function from two batches to local values.
        pooling: A ``Pooling``, or a function from a map to scores.

    >>> from torchiqa import maps, pooling
    >>> Pooled(maps.GMS(), pooling.StandardDeviation(), color="luma8").spec
    'gms+sd:color=luma8'
    """

    parts: ClassVar[tuple[type[Map], type[Pooling]] | None] = None
    fixed: ClassVar[Options] = {}
    takes_mask = True
    recipes: tuple[Recipe, ...] = ()
    """How a spec made those of its parts that are not torchiqa's modules."""
    _reading: Mapping[str, tuple[Any, Any]] = {}
    """Options of reading that stand in for the map's, for as long as it keeps the first value."""

    def __init__(self, local_map: Any, pooling: Any, **options: Any) -> None:
        nn.Module.__init__(self)
        self.local_map, self.pooling = local_map, pooling
        self._settle()

    @classmethod
    def defaults(cls) -> Options:
        return {**_defaults(*cls.parts), **cls.fixed} if cls.parts else Reader.defaults()

    @classmethod
    def documented(cls) -> Mapping[str, Option]:
        return {**cls.parts[0].declared, **cls.parts[1].declared} if cls.parts else cls.declared

    @classmethod
    def _parameters_shown(cls) -> list:
        hidden = ("local_map", "pooling") if cls.parts else ()
        return [p for p in super()._parameters_shown() if p.name not in hidden]

    def build(self, construct: Any, args: tuple, preset: str | None, options: Options) -> None:
        options = dict(options)
        args = (*args, *(options.pop(k) for k in ("local_map", "pooling") if k in options))
        given = args or self.parts or ()
        if len(given) != 2:
            raise TypeError("Pooled takes a map and a pooling: Pooled(maps.GMS(), pooling.Mean()).")
        parts = [_as_part(given[0], Map, OutsideMap), _as_part(given[1], Pooling, OutsidePooling)]
        name, keys = self.name or f"{parts[0].name}+{parts[1].name}", _keys(*parts)
        merged = {**_defaults(*parts), **self.fixed}
        if preset is not None:
            preset = checks.require_choice(f"preset of {name}", preset, _presets(*parts))
            merged |= _presets(*parts)[preset]
        for key in options.keys() - keys.keys():
            raise checks.unknown(f"option of {name}", key, [*keys, "preset"])
        for k, part in enumerate(parts):
            own, chosen = (
                {keys[key][1]: v for key, v in values.items() if keys.get(key, (2,))[0] == k}
                for values in (merged, options)
            )
            if isinstance(part, type):
                parts[k] = part(**own | chosen)
                continue
            now = part.options()
            wanted = own | part.changed() | chosen
            changes = {key: v for key, v in wanted.items() if v is not now[key]}
            changes = differences(changes, now)
            if changes.keys() - Reader.declared.keys() or (k and changes):
                parts[k] = _changed_copy(part, changes)
            elif changes:
                checked = _changed_copy(part, changes)
                self._reading = {key: (now[key], checked.option(key)) for key in changes}
        construct(*parts)
        self.preset = preset or parts[0].preset

    def settle(self) -> None:
        source, pooling = self.local_map, self.pooling
        if not isinstance(source, Map) or not isinstance(pooling, Pooling):
            raise ValueError("The parts of a Pooled are a Map and a Pooling.")
        self._named = self.parts == (type(source), type(pooling))
        joined = f"{source.label or source.name}+{pooling.label or pooling.name}"
        self.name = type(self).name if self._named else joined
        for key in Reader.declared:  # Copies, which follow the map's own through this method.
            value = source.option(key)
            was, instead = self._reading.get(key, (value, value))
            vars(self)[key] = instead if was == value else value
        self.colors, self.has_kernel = source.colors, source.has_kernel
        self.pointwise = source.pointwise and source.downsample == 1 and type(pooling) is Mean
        self.sees_color = source.sees_color
        if type(self).recipe_loss is Pooled.recipe_loss:
            self.recipe_form = "its root" if isinstance(source, SE) else ""
        self.takes_mask = not isinstance(pooling, OutsidePooling)
        self.takes_volumes = source.takes_volumes and pooling.takes_volumes
        self.needs_float64, self.needs_reference = source.needs_float64, source.needs_reference
        super().settle()
        if objection := pooling.objection(source):
            raise ValueError(f"{self.name} is meaningless: {objection}")
        self.higher_is_better = pooling.direction(source)
        self.spreads_nan = source.spreads_nan and pooling.spreads_nan
        self._least_side = max(source.least_side(), pooling.least_side(source))
        self._least_sides = (sides := source.least_sides()) and tuple(
            max(side, pooling.least_side(source)) for side in sides
        )
        self._homes = _keys(source, pooling)

    def upgrade(self) -> None:
        vars(self).pop("_replayer", None)

    def __getattr__(self, key: str) -> Any:
        try:
            return super().__getattr__(key)
        except AttributeError:
            if key not in vars(self).get("_homes", ()):
                raise
        return self.option(key)

    def __setattr__(self, key: str, value: Any) -> None:
        for recipe in self.recipes:
            recipe.refuse(key)
        if self._settled and key in self._homes:
            k, name = self._homes[key]
            before, self._reading = self._reading, {**self._reading}
            self._reading.pop(key, None)
            try:
                setattr((self.local_map, self.pooling)[k], name, value)
            except ValueError:
                self._reading = before
                self._settle()
                raise
        else:
            super().__setattr__(key, value)

    def update(self, changes: Options) -> None:
        own, homes = dict(changes), self._homes
        for k, part in enumerate((self.local_map, self.pooling)):
            keys = [key for key in changes if key in homes and homes[key][0] == k]
            self._reading = {key: v for key, v in self._reading.items() if key not in keys}
            part.update({homes[key][1]: own.pop(key) for key in keys})
        super().update(own)

    def option(self, key: str) -> Any:
        if key in Reader.declared:
            return vars(self)[key]
        k, name = self._homes[key]
        return (self.local_map, self.pooling)[k].option(name)

    def options(self) -> dict[str, Any]:
        outside = {k: v for r in self.recipes for k, v in (r.defaults | r.given).items()}
        return outside | {key: self.option(key) for key in self._homes}

    def baseline(self) -> Options:
        outside = {k: v for recipe in self.recipes for k, v in recipe.defaults.items()}
        fixed = self.fixed if self._named or self.parts is None else {}
        return {**outside, **_defaults(self.local_map, self.pooling), **fixed}

    @property
    def spec(self) -> str:
        chosen = _presets(self.local_map, self.pooling).get(self.preset or "", {})
        name = self.label or self.name
        return self._with_model(
            describe(name, self.options(), self.baseline(), self.preset, chosen)
        )

    def learnable(self) -> list[str]:
        declared = self.local_map.declared, self.pooling.declared
        homes = self._homes.items()
        return [
            key for key, (k, name) in homes if name in declared[k] and declared[k][name].learnable
        ]

    def implied(self) -> dict[str, Any]:
        own = self.pooling.implied(self.local_map)
        return {key: own[name] for key, (k, name) in self._homes.items() if k and name in own}

    @property
    def map_direction(self) -> bool:
        return self.local_map.higher_is_better

    def prepare(self) -> None:
        self.local_map.fingerprint()

    def fingerprint(self) -> str | None:
        known = super().fingerprint()
        return known and known + self.local_map.fingerprint()

    def least_side(self) -> int:
        return self._least_side

    def least_sides(self) -> tuple[int, ...] | None:
        return self._least_sides

    def size_hint(self) -> str:
        by_map = self.local_map.least_side() == self._least_side
        return self.local_map.size_hint() if by_map else self.pooling.size_hint()

    def local(self, pair: Pair) -> LocalMap:
        return self.local_map.on(pair)

    def score(self, pair: Pair) -> Tensor:
        parts = private.children(self)
        source, pooling = parts["local_map"], parts["pooling"]
        if pooling.shortcuts and not private.is_observed(source, pooling):
            return pooling.pool(source, pair, False)
        return Pooling.pool(pooling, source, pair, False)

    def loss(self, pair: Pair) -> Tensor:
        if not self.needs_reference:
            return super().loss(pair)
        parts = private.children(self)
        source, pooling = parts["local_map"], parts["pooling"]
        if not pooling.shortcuts or private.is_observed(source, pooling):
            return Pooling.pool(pooling, source, pair, True)
        direct = source.mean(pair, True) if type(pooling) is Mean and source.shortcuts else None
        return pooling.pool(source, pair, True) if direct is None else direct

    def recipe_loss(self, pair: Pair) -> Tensor:
        """The root of a squared error keeps its slope as the error shrinks."""
        return safe.sqrt(self.loss(pair)) if isinstance(self.local_map, SE) else self.loss(pair)

    def _is_plain_mean(self) -> bool:
        source, pooling = self.local_map, self.pooling
        plain = type(self).loss is Pooled.loss and type(pooling) is Mean and source.shortcuts
        return plain and not private.is_observed(source, pooling)

    def is_l1(self) -> bool:
        plain = type(self.local_map) is AE and self.pointwise and self.color == "channels"
        return plain and self._is_plain_mean()

    def joins_l1(self, pair: Pair) -> bool:
        own = self.local_map.builtin and type(self).recipe_loss is Pooled.recipe_loss
        return own and self._is_plain_mean() and self.local_map.joins_l1(pair)

    def terms_with_l1(self, pair: Pair, l1: float) -> Tensor:
        return self.local_map.terms_with_l1(pair, l1)

    def require_loss_map(self) -> None:
        mean = type(self).loss is Pooled.loss and type(self.pooling) is Mean
        if not mean or not self.needs_reference:
            super().require_loss_map()

    def local_loss(self, pair: Pair) -> Tensor:
        local = self.local_map.on(pair, True)
        if pair.mask is None:
            return local.shortfall()
        mask = masks.shrink(pair.mask, local.factor)
        return local.shortfall() * self.local_map.aligned(mask, local.values.shape)

    def mixed_loss(self, pair: Pair, l1: float) -> Tensor:
        parts = private.children(self)
        source, pooling, direct = parts["local_map"], parts["pooling"], None
        plain = type(self).loss is Pooled.loss and type(pooling) is Mean and source.shortcuts
        if plain and not private.is_observed(source, pooling):
            direct = source.mean(pair, True, l1)
        return super().mixed_loss(pair, l1) if direct is None else direct
