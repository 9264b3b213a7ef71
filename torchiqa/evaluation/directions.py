"""Which way scores point against ratings, also where nobody said."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchiqa.evaluation.agreement import rank_correlations
from torchiqa.evaluation.database import Database
from torchiqa.scoring.cache import Column


def find_signs(
    databases: Sequence[Database], scored: Mapping[str, Sequence[Column]]
) -> tuple[dict[tuple[str, str], int], list[str]]:
    """By the names of a database and a column, 1 if the two should rise together, or else -1.

    A direction that nobody gave is read from the data, once for each database and once for each
    column, so that it cannot hide a metric that runs backwards. The notes say what was read.
    """
    ratings_rise = {database.name: database.higher_is_better for database in databases}
    notes: list[str] = []

    def trend(database: Database, column: Column) -> float:
        return float(np.nan_to_num(rank_correlations(column.scores, database.scores)[0]))

    for database in (d for d in databases if d.higher_is_better is None):
        trends = {
            column.name: trend(database, column) * (1 if column.higher_is_better else -1)
            for column in scored[database.name]
            if column.higher_is_better is not None
        }
        good = [name for name, value in trends.items() if value > 0]
        bad = [name for name, value in trends.items() if value < 0]
        unsaid = f"{database.name} does not say whether high ratings are good"
        cure = "Call the column mos or dmos, or add --high-is."
        if good and bad:
            raise ValueError(f"{unsaid}, and {good[0]} and {bad[0]} disagree on it. {cure}")
        if good or bad:
            ratings_rise[database.name] = bool(good)
            notes.append(f"{unsaid}. By the metrics, they are {'good' if good else 'bad'}. {cure}")
        else:
            notes.append(f"{unsaid}, so its correlations have no sign. {cure}")
    evidence: dict[str, float] = {}
    for database in (d for d in databases if ratings_rise[d.name] is not None):
        weight = len(database) * (1 if ratings_rise[database.name] else -1)
        for column in (c for c in scored[database.name] if c.higher_is_better is None):
            evidence[column.name] = evidence.get(column.name, 0) + weight * trend(database, column)
    scores_rise = {name: total >= 0 for name, total in evidence.items()}
    if scores_rise:
        listed = (f"{name} {'higher' if up else 'lower'}" for name, up in scores_rise.items())
        notes.append(
            "No direction was given for some columns. By the ratings, better is: "
            f"{', '.join(listed)}. State it with --higher or --lower."
        )
    signs = {}
    for database in databases:
        for column in scored[database.name]:
            rises = column.higher_is_better
            rises = scores_rise.get(column.name) if rises is None else rises
            if rises is None or ratings_rise[database.name] is None:
                together = trend(database, column) >= 0
            else:
                together = rises == ratings_rise[database.name]
            signs[database.name, column.name] = 1 if together else -1
    return signs, notes
