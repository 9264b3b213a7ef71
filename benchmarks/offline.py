"""Options under which a metric does its usual work with no download. Its numbers mean nothing."""

import functools
import json
import tempfile
from pathlib import Path

from torchiqa.models.vmaf import FEATURES

NETWORKS = ("lpips", "dists", "deep", "perceptual")
_FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def toy_vmaf():
    """A model in Netflix's format, whose score falls with the distance from perfect features."""
    vector = "1 " + " ".join(
        f"{k + 1}:{1.1 * (name != 'motion2')}" for k, name in enumerate(FEATURES)
    )
    model = {
        "feature_names": [f"VMAF_feature_{name}_score" for name in FEATURES],
        "slopes": [0.01, *[1] * len(FEATURES)],
        "intercepts": [0] * (1 + len(FEATURES)),
        "score_clip": [0, 100],
        "model": f"kernel_type rbf\ngamma 0.2\nnr_class 2\ntotal_sv 1\nrho 0\nSV\n{vector}\n",
    }
    (path := Path(_FOLDER.name) / "toy.json").write_text(json.dumps({"model_dict": model}))
    return str(path)


def options(spec):
    name = spec.split("+")[0].split(":")[0]
    if name.startswith("vmaf"):
        return {"model": toy_vmaf()}
    if name in NETWORKS:
        return {"pretrained": False}
    return {"model": "builtin"} if name in ("niqe", "il_niqe", "lpsi", "qac") else {}
