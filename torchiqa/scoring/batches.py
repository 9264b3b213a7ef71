"""Score a few decoded images: batch those of equal size, and share work between metrics."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from torchiqa.core.inputs import range_warnings
from torchiqa.core.inputs.pair import Reusable
from torchiqa.core.metric import Metric
from torchiqa.kernels.runtime.loading import is_out_of_memory
from torchiqa.scoring.device_pipeline import DevicePipeline
from torchiqa.scoring.rows import Row


@dataclass
class Loaded:
    row: Row
    distorted: torch.Tensor
    reference: Reusable | None
    extents: list[range_warnings.Extent] = field(default_factory=list)


def score_loaded(
    loaded: Sequence[Loaded], metrics: dict[str, Metric], line: DevicePipeline, share: bool
) -> None:
    """Fill each row's scores, or its problems."""
    groups = defaultdict(list)
    for one in loaded:
        kind = None if one.reference is None else one.reference.images.dtype
        groups[one.distorted.shape, one.distorted.dtype, kind].append(one)
    for group in groups.values():
        _score_or_split(group, metrics, line, share)


def _score_or_split(
    group: Sequence[Loaded], metrics: dict[str, Metric], line: DevicePipeline, share: bool
) -> None:
    try:
        _score(group, metrics, line, share)
        return
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    # Outside the handler, the failed attempt's tensors have been freed.
    if len(group) > 1:
        for half in (group[: len(group) // 2], group[len(group) // 2 :]):
            _score_or_split(half, metrics, line, share)
    elif len(metrics) > 1:
        for spec, metric in metrics.items():
            _score_or_split(group, {spec: metric}, line, share)
    else:
        row = group[0].row
        row.problems.append(
            f"{row.item.distorted}: {next(iter(metrics))} does not fit in the memory of "
            f"{line.device}. "
            "Try --device cpu, or --workers 1."
        )


def _range_notices(one: Loaded, metric: Metric) -> list[str]:
    """A module checks a whole batch, and cannot name the file."""
    if not metric._policy.has_top:
        return []
    images = [one.distorted, *([one.reference.images] if one.reference else [])]
    if not one.extents:
        one.extents.extend(map(range_warnings.extent, images))
    extents = one.extents[: 1 + metric.needs_reference]
    found = range_warnings.doubt(
        extents, [metric._value_range(e.dtype) for e in extents], metric.data_range
    )
    return [f"{one.row.item[found.culprit]}: has {found.text}"] if found else []


def _score(
    group: Sequence[Loaded], metrics: dict[str, Metric], line: DevicePipeline, share: bool
) -> None:
    metrics = {s: m for s, m in metrics.items() if any(s not in one.row.scores for one in group)}
    for one in group:
        for metric in metrics.values():
            if notices := _range_notices(one, metric):
                one.row.notices += notices
                one.row.doubtful = True
    references = [one.reference for one in group if one.reference]
    lone = references[0] if references and all(r is references[0] for r in references) else None
    batches = [line.stacked([one.distorted for one in group])]
    if references and not line.holds(lone):
        batches.append(line.stacked([r.images[0] for r in ([lone] if lone else references)]))

    with line.turn() as turn, range_warnings.told():
        distorted, *sent = (Reusable(turn.uploaded(batch)) for batch in batches)
        reference = line.kept(lone, *sent) if lone else next(iter(sent), None)
        for spec, metric in metrics.items():
            inputs = [distorted, reference][: 1 + metric.needs_reference]
            try:
                turn.run(spec, metric, *(i if share or i is None else i.images for i in inputs))
            except ValueError as error:
                for one in group:
                    one.row.problems.append(f"{one.row.item.distorted}: {error}")

    for spec, (scores, seconds) in turn.results().items():
        for one, score in zip(group, scores, strict=True):
            if math.isnan(score):
                one.row.problems.append(
                    f"{one.row.item.distorted}: {spec} is NaN. Check for NaN pixels."
                )
            else:
                one.row.scores[spec], one.row.seconds[spec] = score, seconds / len(group)
