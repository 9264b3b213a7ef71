"""Netflix's VMAF models: support vector regressions on six features, in JSON."""

import functools
import hashlib
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.core.part import stored
from torchiqa.io.documents import read_json
from torchiqa.models import downloads, libsvm, pretrained

FEATURES = ("adm2", "motion2", "vif_scale0", "vif_scale1", "vif_scale2", "vif_scale3")
NAMED = {"vmaf": "vmaf_v0.6.1", "vmaf_neg": "vmaf_v0.6.1neg", "4k": "vmaf_4k_v0.6.1"}
_NO_LIMIT = 100.0


@stored
class Machine(NamedTuple):
    """``offset + Σ weights exp(-|gains * features - centres|²)``."""

    gains: tuple
    centres: tuple
    weights: tuple
    offset: float
    limits: tuple[float, float]
    """The most that ADM and VIF credit added contrast."""
    clip: tuple | None
    phone: tuple | None
    always_phone: bool
    digest: str

    def regress(self, features: Tensor) -> Tensor:
        gains, centres, weights = (constant(t, features.dtype, features.device) for t in self[:3])
        distances = torch.addcmul(centres, features[:, None], gains, value=-1).square().sum(2)
        return ((-distances).exp() * weights).sum(1) + self.offset


def load(metric: str, given: str | None) -> Machine:
    """Netflix's model for ``metric``; its ``4k`` one; or a file, or that model in a folder."""
    if given is None or given.lower() == "4k":
        name = NAMED[metric if given is None else "4k"]
        path = downloads.fetch(name)
    else:
        name, path = NAMED[metric], Path(given).expanduser()
    path = path / f"{name}.json" if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"The model {path} does not exist. Check the path.")
    return _read(*pretrained.stamp(str(path)))


@functools.lru_cache(8)
def _read(path: str, *_: int) -> Machine:
    document = read_json(path)
    try:
        model = document["model_dict"]
        names = [
            re.sub(r"^VMAF_(integer_)?feature_|_score$", "", n) for n in model["feature_names"]
        ]
        options = {k: v for each in model.get("feature_opts_dicts", ()) for k, v in each.items()}
        limits = [float(options.pop(f"{k}_enhn_gain_limit", _NO_LIMIT)) for k in ("adm", "vif")]
        if tuple(names) == FEATURES and not options:
            return _machine(model, limits, hashlib.sha256(Path(path).read_bytes()).hexdigest())
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise ValueError(
            f"{path} is not a VMAF model ({error!r}). Give a JSON file from the folder model of "
            "Netflix's vmaf, such as vmaf_v0.6.1.json."
        ) from error
    others = ", ".join([*(n for n in names if n not in FEATURES), *options]) or "another order"
    raise ValueError(
        f"{path} uses {others}, which torchiqa does not compute. Use a model of version 0.6.1, on "
        f"{', '.join(FEATURES)}."
    )


def _machine(model: dict, limits: list[float], digest: str) -> Machine:
    found = libsvm.parse_machine(model["model"], len(FEATURES))
    (slope, *slopes), (intercept, *intercepts) = model["slopes"], model["intercepts"]
    root, curve = found["gamma"] ** 0.5, model.get("score_transform") or {}
    return Machine(
        tuple(root * gain for gain in slopes),
        tuple(map(tuple, (root * (found["vectors"] - intercepts)).tolist())),
        tuple((found["weights"] / slope).tolist()),
        float(-found["rho"] - intercept) / slope,
        (limits[0], limits[1]),
        tuple(model["score_clip"]) if model.get("score_clip") else None,
        tuple(curve.get(key) or 0.0 for key in ("p0", "p1", "p2")) if curve else None,
        str(curve.get("enabled")).lower() == "true",
        digest,
    )
