"""One scoring run from items to rows: resumed, sharded and gathered."""

from collections.abc import Callable, Sequence

from torchiqa.core.metric import Metric
from torchiqa.scoring.engine import Settings, score_files
from torchiqa.scoring.journal import Journal, item_key
from torchiqa.scoring.rows import Item, Row
from torchiqa.scoring.sharding import Team

Progress = Callable[[int, int], None]
"""Called with the number of steps done, and the total."""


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
    specs, rows = [metric.spec for metric in metrics], {}
    if journal and resume:
        done = journal.read()
        found = ((item, done.get(item_key(item), {})) for item in items)
        whole = {item: Row(item, scores) for item, scores in found if set(specs) <= set(scores)}
        for part in team.gather(whole):
            rows.update(part)
    mine, fresh = team.share([item for item in items if item not in rows]), []
    for row in score_files(mine, metrics, settings):
        fresh.append(row)
        row.seconds.clear()
        if journal and row.scores:
            journal.add(row)
        progress(len(fresh), len(mine))
    for part in team.gather(fresh):
        rows.update({row.item: row for row in part})
    return [rows[item] for item in items]
