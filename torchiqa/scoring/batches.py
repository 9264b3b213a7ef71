"""Score a few prepared images: batch those of equal size, and share work between metrics."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchiqa.core.inputs import range_warnings
from torchiqa.core.inputs.pair import Reusable
from torchiqa.kernels.runtime.loading import is_out_of_memory
from torchiqa.scoring.device_pipeline import DevicePipeline
from torchiqa.scoring.rows import Row


class Call(NamedTuple):
    """A metric, or a function like one, that gives a number or a few for each image."""

    measure: Callable[..., Tensor]
    needs_reference: bool


Results = dict[str, list[float]]


@dataclass
class Trial:
    """One (C, H, W) image and its reference, as some metrics are to get them."""

    row: Row
    distorted: Tensor
    reference: Reusable | None
    calls: Mapping[str, Call]
    results: Results = field(default_factory=dict)
    """By each call's name. One that fails has none, and a line in the row's ``problems``."""


def score_trials(trials: Sequence[Trial], line: DevicePipeline, share: bool) -> None:
    groups = defaultdict(list)
    for one in trials:
        other = one.reference and (one.reference.images.shape, one.reference.images.dtype)
        groups[one.distorted.shape, one.distorted.dtype, other, *one.calls.items()].append(one)
    for group in groups.values():
        _score_or_split(group, group[0].calls, line, share)


def _score_or_split(
    group: Sequence[Trial], calls: Mapping[str, Call], line: DevicePipeline, share: bool
) -> None:
    try:
        _score(group, calls, line, share)
        return
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    # Outside the handler, the failed attempt's tensors have been freed.
    if len(group) > 1:
        for half in (group[: len(group) // 2], group[len(group) // 2 :]):
            _score_or_split(half, calls, line, share)
    elif len(calls) > 1:
        for name, call in calls.items():
            _score_or_split(group, {name: call}, line, share)
    else:
        group[0].row.fail(
            f"{next(iter(calls))} does not fit in the memory of {line.device}. "
            "Try --device cpu, or --workers 1."
        )


def _score(
    group: Sequence[Trial], calls: Mapping[str, Call], line: DevicePipeline, share: bool
) -> None:
    references = [one.reference for one in group if one.reference]
    lone = references[0] if references and all(r is references[0] for r in references) else None
    batches = [line.stacked([one.distorted for one in group])]
    if references and not line.holds(lone):
        batches.append(line.stacked([r.images[0] for r in ([lone] if lone else references)]))

    with line.turn() as turn, range_warnings.told():
        distorted, *sent = (Reusable(turn.uploaded(batch)) for batch in batches)
        reference = line.kept(lone, *sent) if lone else next(iter(sent), None)
        for name, (measure, needs_reference) in calls.items():
            inputs = [distorted, reference][: 1 + needs_reference]
            try:
                turn.run(name, measure, *(i if share or i is None else i.images for i in inputs))
            except ValueError as error:
                for one in group:
                    one.row.fail(error)

    for name, (values, seconds) in turn.results().items():
        for one, own in zip(group, values, strict=True):
            one.results[name] = own
            one.row.seconds[name] = one.row.seconds.get(name, 0) + seconds / len(group)
