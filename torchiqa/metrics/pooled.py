"""A metric made of a map and a pooling."""

from typing import Any, ClassVar

from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.configured import Options, describe
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.core.reader import Reader
from torchiqa.maps.base import Map
from torchiqa.metrics.replayed import Replayed
from torchiqa.pooling.base import Pooling
from torchiqa.pooling.mean import Mean


def _presets(map_type: type[Map], pooling_type: type[Pooling]) -> dict[str, Options]:
    paper = {**map_type.presets["paper"], **pooling_type.presets["paper"], **pooling_type.map_paper}
    return {**map_type.presets, "paper": paper}


def _map_defaults(map_type: type[Map], pooling_type: type[Pooling]) -> dict[str, Any]:
    fixed = dict(pooling_type.map_defaults)
    if fixed.get("color") not in map_type.colors:
        fixed.pop("color", None)  # A colour map brings its own space.
    return {**map_type.defaults(), **fixed}


class Pooled(Replayed):
    """Any map with any pooling. Keyword options go to the part that has them.

    >>> from torchiqa import maps, pooling
    >>> Pooled(maps.GMS(), pooling.StandardDeviation(), color="luma8").spec
    'gms+sd:color=luma8'

    A subclass that sets ``name`` and ``parts`` is a named metric; ``fixed`` changes its defaults.
    """

    parts: ClassVar[tuple[type[Map], type[Pooling]] | None] = None
    fixed: ClassVar[Options] = {}
    takes_mask = True

    def __init__(self, local_map: Map, pooling: Pooling) -> None:
        if self.parts is None:
            self.name = f"{local_map.name}+{pooling.name}"
        self.colors, self.has_kernel = local_map.colors, local_map.has_kernel
        self.takes_volumes = local_map.takes_volumes and pooling.takes_volumes
        self.needs_float64 = local_map.needs_float64
        super().__init__(**{key: getattr(local_map, key) for key in Reader.defaults()})
        if objection := pooling.objection(local_map):
            raise ValueError(f"{self.name} is meaningless: {objection}")
        self.local_map, self.pooling = local_map, pooling
        self.higher_is_better = pooling.direction(local_map)
        self.needs_reference = local_map.needs_reference
        self.spreads_nan = local_map.spreads_nan and pooling.spreads_nan
        self._least_side = max(local_map.least_side(), pooling.least_side(local_map))

    @classmethod
    def build(cls, construct: Any, args: tuple, preset: str | None, options: Options) -> Any:
        parts = args or cls.parts or ()
        kinds: list[Any] = [part if isinstance(part, type) else type(part) for part in parts]
        if len(kinds) != 2 or not issubclass(kinds[0], Map) or not issubclass(kinds[1], Pooling):
            raise TypeError("Pooled takes a map and a pooling: Pooled(maps.GMS(), pooling.Mean()).")
        map_type, pooling_type = kinds
        name = cls.name or f"{map_type.name}+{pooling_type.name}"
        merged = {**_map_defaults(map_type, pooling_type), **cls.fixed}
        if preset is not None:
            presets = _presets(map_type, pooling_type)
            preset = checks.require_choice(f"preset of {name}", preset, presets)
            merged |= presets[preset]
        for part in parts:
            merged |= {} if isinstance(part, type) else part.changed()
        merged |= options
        known = [*map_type.defaults(), *pooling_type.defaults()]
        for key in merged:
            if key not in known:
                raise checks.unknown(f"option of {name}", key, [*known, "preset"])
        metric = construct(
            *(kind(**{k: v for k, v in merged.items() if k in kind.defaults()}) for kind in kinds)
        )
        metric.preset = preset or getattr(parts[0], "preset", None)
        return metric

    def options(self) -> dict[str, Any]:
        return {**self.local_map.options(), **self.pooling.options()}

    def baseline(self) -> Options:
        kinds = type(self.local_map), type(self.pooling)
        return {**_map_defaults(*kinds), **self.pooling.defaults(), **self.fixed}

    @property
    def spec(self) -> str:
        presets = _presets(type(self.local_map), type(self.pooling))
        chosen = presets[self.preset] if self.preset else {}
        return describe(self.name, self.options(), self.baseline(), self.preset, chosen)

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

    def size_hint(self) -> str:
        by_map = self.local_map.least_side() == self._least_side
        return self.local_map.size_hint() if by_map else self.pooling.size_hint()

    def local(self, pair: Pair) -> LocalMap:
        return self.local_map.local(pair)

    def score(self, pair: Pair) -> Tensor:
        return self.pooling.pool(self.local_map, pair, False)

    def loss(self, pair: Pair) -> Tensor:
        if not self.needs_reference:
            return super().loss(pair)
        return self.pooling.pool(self.local_map, pair, True)

    def mixed_loss(self, pair: Pair, l1: float) -> Tensor:
        direct = self.local_map.mean(pair, True, l1) if type(self.pooling) is Mean else None
        return super().mixed_loss(pair, l1) if direct is None else direct
