"""Score image files."""

from collections.abc import Iterator, Sequence

from torchiqa.core.metric import Metric
from torchiqa.core.placement import pick_device
from torchiqa.scoring.rows import Item, Row
from torchiqa.scoring.runner import run_jobs
from torchiqa.scoring.settings import Settings
from torchiqa.scoring.stills import Reference, StillJob

__all__ = ["Settings", "score_files"]


def score_files(
    items: Sequence[Item], metrics: Sequence[Metric], settings: Settings | None = None
) -> Iterator[Row]:
    """A row per item, grouped by reference. A bad file spoils only its own rows."""
    chosen = settings or Settings()
    device, by_spec = pick_device(chosen.device), {metric.spec: metric for metric in metrics}
    is_paired = any(metric.needs_reference for metric in metrics)

    def jobs() -> Iterator[StillJob]:
        """Each reference is dropped after its last use."""
        reference = None
        for item in sorted(items, key=lambda item: str(item.reference)):
            if item.reference is None or not is_paired:
                reference = None
            elif reference is None or reference.path != item.reference:
                reference = Reference(item.reference)
            yield StillJob(item, reference, by_spec, chosen, device)

    length = max(1, min(chosen.batch_size, len(items) // (2 * chosen.threads)))
    return run_jobs(jobs(), chosen, length)
