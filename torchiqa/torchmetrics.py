"""Any metric as a ``torchmetrics.Metric``. It needs the extra ``torchmetrics``."""

import functools
import math
import uuid
import warnings
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import devices, summaries
from torchiqa.core.inputs.pair import unwrapped
from torchiqa.factory import MetricLike, create, resolve

try:
    from torchmetrics import Metric
except ImportError as error:
    raise ImportError("This adapter needs torchmetrics: pip install torchmetrics") from error


_THEIR_OPTIONS = (
    *("compute_on_cpu", "compute_with_cache", "dist_sync_fn", "dist_sync_on_step"),
    *("distributed_available_fn", "process_group", "sync_on_compute"),
)


class MeanScore(Metric):
    """The mean of the images' scores, the same for any batch split and number of processes.

    Identical images count as the most decibels that differing ones could score. ``compute`` warns
    of those, and of images with an empty mask or range, which it leaves out. Any other NaN makes
    the mean NaN. In a ``MetricCollection`` made from a list, the spec is its key.

    Args:
        metric: A spec or a metric.
        **options: Of the spec, or of ``torchmetrics.Metric``.

    >>> psnr = MeanScore("psnr")
    >>> for level in (0.1, 0.01):
    ...     psnr.update(torch.full((1, 3, 8, 8), level), torch.zeros(1, 3, 8, 8))
    >>> psnr.compute()
    tensor(30.)
    """

    is_differentiable = full_state_update = False
    total: Tensor
    count: Tensor
    left_out: Tensor
    """How many scores were left out, infinite, and negatively infinite."""

    def __init__(self, metric: MetricLike, **options: Any) -> None:
        super().__init__(**{key: options.pop(key) for key in _THEIR_OPTIONS if key in options})
        if options and not isinstance(metric, str):
            raise ValueError(f"Give {min(options)} to the metric itself, or pass a spec.")
        self.metric = create(metric, **options) if isinstance(metric, str) else resolve(metric)
        # torchmetrics refuses a plain assignment to this attribute.
        vars(self)["higher_is_better"] = self.metric.higher_is_better
        self.add_state("total", torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("count", torch.zeros((), dtype=torch.int64), "sum")
        self._complete()

    def _complete(self) -> None:
        if not hasattr(self, "left_out"):
            self.add_state("left_out", self.count.new_zeros(3), "sum")
            # A collection updates only one of the metrics whose states were once equal.
            self.add_state("identity", self.count.new_tensor(list(uuid.uuid4().bytes)), "max")
        if type(self) is MeanScore:  # And it calls the members of a list by their classes' names.
            self.__class__ = _named(self.metric.spec)

    def __reduce__(self) -> tuple:
        kind = MeanScore if "_is_named" in vars(type(self)) else type(self)
        return object.__new__, (kind,), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._complete()

    def _apply(self, fn: Any, exclude_state: Any = "") -> Any:
        """The sums need float64, so they stay on the host when a device has none."""
        if devices.has_float64(fn(torch.zeros(1, device=self.device)).device):
            return super()._apply(fn, exclude_state)
        self.metric.to(fn(torch.zeros(1)).device)
        return self

    def update(
        self,
        preds: Tensor,
        target: Tensor | None = None,
        mask: Tensor | None = None,
        data_range: Any = None,
    ) -> None:
        ranged = {} if data_range is None else {"data_range": data_range}
        with torch.no_grad():
            scores = self.metric(preds, target, mask, **ranged).flatten().to(self.total.device)
        blank = torch.zeros_like(scores, dtype=torch.bool)
        if (mask is not None or ranged or self.metric.data_range) and scores.isnan().any():
            found = self.metric._read_inputs(preds, target, mask, data_range).blanks()
            blank = blank if found is None else blank | found.to(blank.device)
        others = torch.stack([blank, scores.isposinf(), scores.isneginf()])
        if self.metric._in_decibels:
            given = unwrapped(preds if target is None else target)
            is_whole = given.dtype in (torch.uint8, torch.uint16)
            samples = unwrapped(preds).numel() // max(len(scores), 1)
            scores = scores.clamp(max=summaries.ceiling(samples, 8 * given.itemsize * is_whole))
        self.total = self.total + scores.masked_fill(blank, 0).sum(dtype=torch.float64)
        self.count = self.count + (~blank).sum()
        self.left_out = self.left_out + others.sum(1)

    def compute(self) -> Tensor:
        nan, above, _ = self.left_out.tolist()
        mean, spec = (self.total / self.count).float(), self.metric.spec
        if above and above == self.count:
            mean = torch.full_like(mean, math.inf)
        elif above and self.metric._in_decibels:
            notice = "the most decibels that a differing pair can score."
            warnings.warn(
                f"In the mean of {spec}, {above} identical pair(s) count as {notice}", stacklevel=2
            )
        if nan:
            warnings.warn(
                f"The mean of {spec} leaves out {nan} NaN score(s), from an empty mask or range.",
                stacklevel=2,
            )
        return mean

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """The present mean, or a list of earlier ones, as a matplotlib figure and its axes."""
        return self._plot(val, ax)


@functools.cache
def _named(spec: str) -> type[MeanScore]:
    members = {"_is_named": True, "__module__": __name__, "__doc__": MeanScore.__doc__}
    return type(spec.replace(".", "_"), (MeanScore,), members)
