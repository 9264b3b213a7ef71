"""The names of the metrics, and how a spec becomes a module."""

import hashlib
import re
from collections.abc import Callable
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

from torchiqa.core.checks import canonical, unknown
from torchiqa.core.metric import Metric
from torchiqa.core.spec import parse_options
from torchiqa.maps import MAPS
from torchiqa.metrics.pooled import Pooled
from torchiqa.metrics.wrapped import wrap
from torchiqa.pooling import POOLINGS

# One line per metric: its name, and its class in this folder.
_METRICS = {
    "mse": "mse.MSE",
    "psnr": "psnr.PSNR",
    "ssim": "ssim.SSIM",
    "ms_ssim": "ms_ssim.MSSSIM",
    "gmsd": "gmsd.GMSD",
    "gsm": "gsm.GSM",
    "gsim": "gsim.GSIM",
    "fsim": "fsim.FSIM",
    "fsimc": "fsim.FSIMc",
    "vsi": "vsi.VSI",
    "add_ssim": "add.ADDSSIM",
    "add_gsim": "add.ADDGSIM",
    "adm": "adm.ADM",
    "dlm": "adm.DLM",
    "aim": "adm.AIM",
    "iw_ssim": "iw_ssim.IWSSIM",
    "sr_sim": "sr_sim.SRSIM",
    "vif": "vif.VIF",
    "vifp": "vif.VIFp",
    "mad": "mad.MAD",
    "vsnr": "vsnr.VSNR",
    "nqm": "nqm.NQM",
    "wsnr": "wsnr.WSNR",
    "igm": "igm.IGM",
    "mdsi": "mdsi.MDSI",
    "haarpsi": "haarpsi.HaarPSI",
    "ms_gmsd": "ms_gmsd.MSGMSD",
    "svd_q": "svd_q.SVDQ",
    "lpips": "lpips.LPIPS",
    "wang05": "wang05.Wang05",
    "rred": "rred.RRED",
    "piqe": "piqe.PIQE",
    "brisque": "brisque.BRISQUE",
    "niqe": "niqe.NIQE",
    "il_niqe": "il_niqe.ILNIQE",
    "biqi": "biqi.BIQI",
    "bliinds2": "bliinds2.BLIINDS2",
    "diivine": "diivine.DIIVINE",
    "cornia": "cornia.CORNIA",
    "lpsi": "lpsi.LPSI",
    "m3": "m3.M3",
    "nferm": "nferm.NFERM",
    "qac": "qac.QAC",
    "tclt": "tclt.TCLT",
}
_OUTSIDE = re.compile(r"([\w.]+):([A-Za-z_][\w.]*)(?::(.*))?")

MetricLike = str | Metric | Callable


def metric_class(name: str) -> type[Metric]:
    if canonical(name) not in _METRICS:
        if canonical(name) in MAPS:
            raise ValueError(f"{name} is a map. Add a pooling, as in {name}+mean.")
        raise unknown("metric", name, _METRICS)
    module, _, kind = _METRICS[canonical(name)].rpartition(".")
    return getattr(import_module(f"torchiqa.metrics.{module}"), kind)


def list_metrics(kind: str | None = None) -> list[str]:
    """The names that ``create`` knows; only the ``"full"``, ``"reduced"`` or ``"none"`` ones."""
    if kind not in (None, "full", "reduced", "none"):
        raise unknown("kind", kind, ("full", "reduced", "none"))
    return [name for name in _METRICS if kind is None or metric_class(name).kind == kind]


def create(spec: str, **options: Any) -> Metric:
    """The metric of a spec. Keywords add options, and win over the spec's.

    A spec is ``name[:key=value,...]``, ``map+pooling[:...]`` or ``package.module:Name[:...]``.

    >>> create("MS-SSIM:scales=3", data_range=255).spec
    'ms_ssim:scales=3,data_range=255'
    """
    if not isinstance(spec, str):
        raise TypeError(f'A spec is text such as "ssim", not {type(spec).__name__}.')
    name, _, text = spec.strip().partition(":")
    outside = _OUTSIDE.fullmatch(spec.strip())
    if outside and canonical(name) not in _METRICS:
        metric = _import(outside[1], outside[2], {**parse_options(outside[3] or ""), **options})
        if source := getattr(import_module(outside[1]), "__file__", None):
            metric.origin = hashlib.sha256(Path(source).read_bytes()).hexdigest()
        return metric
    options = {**parse_options(text), **options}
    if "+" not in name:
        return metric_class(name)(**options)
    map_name, _, pooling_name = map(canonical, name.partition("+"))
    if map_name not in MAPS:
        raise unknown("map", map_name, MAPS)
    if pooling_name not in POOLINGS:
        raise unknown("pooling", pooling_name, POOLINGS)
    build: Any = Pooled
    return build(MAPS[map_name], POOLINGS[pooling_name], **options)


def create_known(spec: str) -> Metric | None:
    """The metric of a spec that comes from a file. Such text never imports outside code."""
    head = canonical(spec.partition(":")[0])
    try:
        return create(spec) if head in _METRICS or "+" in head else None
    except ValueError:
        return None


def resolve(metric: MetricLike, **defaults: Any) -> Metric:
    """A metric from a spec, a metric, or a function with a ``higher_is_better`` attribute.

    ``defaults`` are added to a spec that does not set them.
    """
    if isinstance(metric, Metric):
        return metric
    if isinstance(metric, str):
        given = set(map(canonical, re.findall(r"[:,]\s*([\w-]+)\s*=", metric)))
        return create(metric, **{k: v for k, v in defaults.items() if k not in given})
    if (direction := getattr(metric, "higher_is_better", None)) is None:
        raise TypeError("Say which way the metric points: torchiqa.wrap(f, higher_is_better=...).")
    return wrap(metric, direction, getattr(metric, "needs_reference", True))


def _import(module: str, attribute: str, options: dict[str, Any]) -> Metric:
    name = f"{module}:{attribute}"
    try:
        found = attrgetter(attribute)(import_module(module))
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"Cannot load {name}: {error}. An outside metric is package.module:Name, and must be "
            "installed or in the current folder."
        ) from error
    if isinstance(found, type) and issubclass(found, Metric):
        metric = found(**options)
        metric.name = name
        return metric
    function = found() if isinstance(found, type) else found
    options.pop("preset", None)  # An outside metric is its authors' own.
    if isinstance(function, Metric):
        options = {
            key: getattr(function, key) for key in ("higher_is_better", "needs_reference")
        } | options
    direction = options.pop("higher_is_better", getattr(function, "higher_is_better", None))
    if direction is None:
        raise ValueError(
            f"Say which way {name} points: write {name}:higher_is_better=true (or false), or "
            "give it that attribute."
        )
    reference = options.pop("needs_reference", getattr(function, "needs_reference", True))
    return wrap(function, direction, reference, name, **options)
