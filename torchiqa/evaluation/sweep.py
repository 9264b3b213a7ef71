"""Families of specs: a grid of maps and poolings, or one option over a range."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchiqa.core.checks import canonical
from torchiqa.core.metric import Metric
from torchiqa.core.spec import parse_value
from torchiqa.factory import create, part_name, resolve


@dataclass
class Sweep:
    """``cells`` maps (row, column) to a metric. The columns are poolings, or an option's values."""

    option: str | None
    cells: dict[tuple[str, Any], Metric] = field(default_factory=dict)
    others: list[Metric] = field(default_factory=list)
    """The variants of metrics that have an earlier option of a sweep, but not the last."""
    outer: str | None = None
    """The option before the last, in a sweep of several."""

    @property
    def rows(self) -> list[str]:
        return list(dict.fromkeys(row for row, _ in self.cells))

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys(column for _, column in self.cells))


def grid(maps: Sequence[str], poolings: Sequence[str], **defaults: Any) -> Sweep:
    """Each map with each pooling. A meaningless pair is left out, with a warning."""
    sweep = Sweep(None)
    for source in (part_name(name, "map") for name in maps):
        for pooling in (part_name(name, "pooling") for name in poolings):
            try:
                sweep.cells[source, pooling] = resolve(f"{source}+{pooling}", **defaults)
            except ValueError as error:
                if "meaningless" not in str(error):
                    raise
                warnings.warn(str(error), stacklevel=2)
    return sweep


def over_options(metrics: Sequence[Metric], texts: Sequence[str]) -> Sweep:
    """Every combination of the options' values. The last option's are the columns."""
    keys = [canonical(text.partition("=")[0]) for text in texts]
    if len(set(keys)) < len(keys):
        raise ValueError("An option is swept twice. Give all its values in one --sweep.")
    rows = list(metrics)
    for key, text in zip(keys[:-1], texts, strict=False):
        varied = over_option(rows, text).cells.values()
        rows = [*varied, *(m for m in rows if key not in m.options())]
    sweep = over_option(rows, texts[-1])
    sweep.others = [m for m in rows if keys[-1] not in m.options()]
    sweep.outer = keys[-2] if len(keys) > 1 else None
    return sweep


def over_option(metrics: Sequence[Metric], text: str) -> Sweep:
    """``alpha=0,0.5,1`` or ``alpha=0:1:0.1``, for each metric that has the option."""
    key, _, values = text.partition("=")
    try:
        if ":" in values:
            start, stop, step = map(float, values.split(":"))
            numbers = np.arange(start, stop + step / 2, step).round(10).tolist()
            chosen = [int(n) if n.is_integer() else n for n in numbers]
        else:
            chosen = [parse_value(value) for value in values.split(",") if value.strip()]
    except (ValueError, ZeroDivisionError):
        chosen = []
    if not chosen:
        raise ValueError(f"Write a sweep as alpha=0,0.5,1 or alpha=0:1:0.1, not {text!r}.")
    sweep = Sweep(key := canonical(key))
    for metric in (m for m in metrics if key in m.options()):
        sweep.cells |= {
            (metric.spec, value): create(metric.spec, **{key: value}) for value in chosen
        }
    if not sweep.cells:
        raise ValueError(
            f"No metric has the option {key}. Add one that has, such as gms+dd for alpha."
        )
    return sweep
