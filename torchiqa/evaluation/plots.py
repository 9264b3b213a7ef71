"""The figures of an evaluation."""

import numpy as np

from torchiqa.evaluation.database import Database
from torchiqa.evaluation.study import Result
from torchiqa.report import figures

_MOST_LABELLED = 10


def scatter(database: Database, results: dict[str, Result]) -> bytes:
    columns = min(len(results), 4)
    rows = -(-len(results) // columns)
    figure = figures.new_figure(max(3.1 * columns, 5), 2.7 * rows + 0.5)
    types, ratings = np.array([entry.type for entry in database.entries]), database.scores
    kinds = sorted(set(types.tolist()))
    labelled = 1 < len(kinds) <= _MOST_LABELLED
    for index, (name, result) in enumerate(results.items(), 1):
        axes, curve = figure.add_subplot(rows, columns, index), result.overall.curve
        scores = result.column.scores.clip(*curve.ends) if curve else result.column.scores
        for kind in kinds if labelled else [None]:
            chosen = slice(None) if kind is None else types == kind
            axes.scatter(
                scores[chosen],
                ratings[chosen],
                9,
                alpha=0.6,
                linewidths=0,
                label=figures.literal(kind or "other"),
            )
        if curve:
            x = np.linspace(scores.min(), scores.max(), 300)
            axes.plot(x, curve(x), color="black", linewidth=1.2, scaley=False)
        axes.set_title(f"SRCC {result.overall.srcc:.4f}", fontsize=9)
        axes.set_xlabel(figures.literal(name), fontsize=9)
        axes.set_ylabel("rating", fontsize=9)
        axes.tick_params(labelsize=8)
    if labelled:
        figure.legend(
            *axes.get_legend_handles_labels(),
            loc="outside lower center",
            ncols=5,
            fontsize=8,
            markerscale=2,
        )
    return figures.to_bytes(figure)


def curves(option: str, values: list, lines: dict[str, list[float]]) -> bytes:
    figure = figures.new_figure(6.5, 3.6)
    axes = figure.add_subplot()
    places = (
        values
        if all(isinstance(value, int | float) for value in values)
        else list(map(str, values))
    )
    for name, line in lines.items():
        axes.plot(places, line, "o-", markersize=4, label=figures.literal(name))
    axes.set(xlabel=figures.literal(option), ylabel="SRCC, weighted by size")
    axes.legend(fontsize=8)
    return figures.to_bytes(figure)
