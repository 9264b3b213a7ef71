"""The figures of an evaluation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchiqa.core.spec import format_value
from torchiqa.evaluation.database import Database
from torchiqa.evaluation.study import Result
from torchiqa.report import figures

_MOST_LABELLED = 10


def _grid(count: int, most: int, width: float, height: float) -> tuple[Figure, list]:
    columns = min(count, most)
    rows = -(-count // columns)
    figure = figures.new_figure(max(width * columns, 5), height * rows + 0.5)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _legend(figure: Figure, columns: int) -> None:
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=columns, fontsize=8)


def scatter(database: Database, results: Sequence[tuple[str, Result]], mapped: bool) -> Figure:
    """Ratings against each labelled result's scores, or if ``mapped`` against its logistic's."""
    figure, panels = _grid(len(results), 4, 3.1, 2.7)
    types, ratings = np.array([entry.type for entry in database.entries]), database.scores
    kinds = sorted(set(types.tolist()))
    labelled = 1 < len(kinds) <= _MOST_LABELLED
    for axes, (name, result) in zip(panels, results, strict=True):
        curve, found = result.overall.curve, result.overall
        scores = result.column.scores.clip(*curve.ends) if curve else result.column.scores
        scores = curve(scores) if mapped and curve else scores
        for kind in kinds if labelled else [None]:
            chosen = slice(None) if kind is None else types == kind
            label = figures.literal(kind or "other")
            axes.scatter(scores[chosen], ratings[chosen], 12, alpha=0.6, linewidths=0, label=label)
        if curve:
            x = np.linspace(scores.min(), scores.max(), 300)
            axes.plot(x, x if mapped else curve(x), color="black", linewidth=1.2, scaley=False)
        axes.set_title(f"PLCC {found.plcc:.4f}" if mapped else f"SRCC {found.srcc:.4f}", fontsize=9)
        axes.set_xlabel(figures.literal(name) + ",\nafter the logistic" * mapped, fontsize=9)
        axes.set_ylabel("rating", fontsize=9)
        axes.tick_params(labelsize=8)
    if labelled:
        _legend(figure, min(2 + len(results), 5))
    return figure


def curves(option: str, values: list, lines: Mapping[str, Mapping[str, list[float]]]) -> Figure:
    """A panel for each database, with a line for each metric."""
    figure, panels = _grid(len(lines), 3, 3.6, 2.9)
    numeric = all(isinstance(value, int | float) for value in values)
    places = values if numeric else list(map(str, values))
    for axes, (database, own) in zip(panels, lines.items(), strict=True):
        for name, line in own.items():
            axes.plot(places, line, "o-", markersize=3, label=figures.literal(name))
        axes.set(xlabel=figures.literal(option), ylabel="SRCC")
        axes.set_title(figures.literal(database), fontsize=9)
        axes.tick_params(labelsize=8)
    _legend(figure, min(1 + len(lines), 4))
    return figure


def heat_maps(
    down: tuple[str, list], across: tuple[str, list], tables: Mapping[str, Any]
) -> Figure:
    """SRCC over two options, each given by its name and values. The best cell has a star,
    unless even that runs backwards."""
    figure, panels = _grid(len(tables), 3, 4.2, 3.1)
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        values = np.ma.masked_invalid(table)
        shown = axes.pcolormesh(*(np.arange(n + 1) - 0.5 for n in values.shape[::-1]), values)
        row, column = np.unravel_index(values.argmax(), values.shape)
        if values.filled(0).max() > 0:
            axes.plot(column, row, "*", color="black")
        figure.colorbar(shown, ax=axes, label="SRCC").ax.tick_params(labelsize=8)
        for axis, (name, steps) in ((axes.yaxis, down), (axes.xaxis, across)):
            ticks = range(0, len(steps), len(steps) // 8 + 1)
            axis.set_ticks(
                ticks, [figures.literal(format_value(steps[k])) for k in ticks], fontsize=8
            )
            axis.set_label_text(figures.literal(name))
        axes.set_title(figures.literal(title), fontsize=9)
    return figure
