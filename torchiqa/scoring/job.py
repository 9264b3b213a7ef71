"""One scoring run from items to rows: resumed, sharded and gathered."""

import warnings
from collections.abc import Callable, Sequence

from torchiqa.core.metric import Metric
from torchiqa.scoring.cache_keys import mark_of
from torchiqa.scoring.engine import Settings, score_files
from torchiqa.scoring.journal import Journal, item_key
from torchiqa.scoring.rows import Item, Row
from torchiqa.scoring.sharding import Team

Progress = Callable[[int, int], None]
"""Called with the number of steps done, and the total."""


def _finished(
    journal: Journal, metrics: Sequence[Metric], marks: dict[str, str | None], settings: Settings
) -> dict[str, dict[str, float]]:
    """Release 0.1.0 kept no marks. Its rows serve where a spec is all that a score depends on."""
    usual = (settings.align, settings.background) == (None, "white")
    done = journal.read(marks, [m.spec for m in metrics if usual and m._fingerprint() == m.spec])
    if done != journal.read(marks):
        notice = "Rows of an earlier release are kept. To score them anew, leave out --resume."
        warnings.warn(notice, stacklevel=2)
    if any(
        (marks.keys() & row.keys()) - done.get(key, {}).keys()
        for key, row in journal.read().items()
    ):
        notice = "Finished rows are scored again: their code, model or options may have changed."
        warnings.warn(notice, stacklevel=2)
    return done


def run_job(
    items: Sequence[Item],
    metrics: Sequence[Metric],
    settings: Settings,
    team: Team,
    journal: Journal | None,
    resume: bool,
    progress: Progress,
) -> list[Row]:
    """All rows, in the order of ``items``, in every process."""
    if len(set(team.gather(len(items)))) > 1:
        raise ValueError("The machines see different files. Give each the same folders.")
    marks, rows = {metric.spec: mark_of(metric, settings) for metric in metrics}, {}
    if journal and resume:
        done = _finished(journal, metrics, marks, settings)
        found = ((item, done.get(item_key(item), {})) for item in items)
        whole = {item: Row(item, scores) for item, scores in found if set(marks) <= set(scores)}
        for part in team.gather(whole):
            rows.update(part)
    mine, fresh = team.share([item for item in items if item not in rows]), []
    for row in score_files(mine, metrics, settings):
        fresh.append(row)
        row.seconds.clear()
        if journal and row.scores and not row.doubtful:
            journal.add(row, marks)
        progress(len(fresh), len(mine))
    for part in team.gather(fresh):
        rows.update({row.item: row for row in part})
    return [rows[item] for item in items]
