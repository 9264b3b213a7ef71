"""A ``Model`` of fitted options, which any spec takes as ``model=``.

Its ``regressor`` is ``"options"``. ``provenance["spec"]`` has the fitted metric's options, and the
part ``state`` has any parameters of its own modules.
"""

import os
import zipfile
from typing import Any

import torch

from torchiqa.core.metric import Metric
from torchiqa.models.model import Model

KIND = "options"


def of(metric: Metric, facts: dict[str, Any]) -> Model:
    state = {name: value.cpu().numpy() for name, value in metric.state_dict().items()}
    metric._fitted = None
    return Model(metric.name, {"state": state}, KIND, {}, facts | {"spec": metric.spec})


def find(given: Any) -> Model | None:
    """The fitted options that ``model=`` names, unless it names something else."""
    if not isinstance(given, Model):
        if not zipfile.is_zipfile(path := os.path.expanduser(str(given))):
            return None
        given = Model.load(path)
    return given if given.regressor == KIND else None


def load_state(metric: Metric, model: Model, given: Any) -> None:
    """Options show in a spec, and parameters cannot. With those, it goes on naming the file."""
    if not (state := model.parts.get("state")):
        return
    try:
        metric.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
    except RuntimeError as error:
        raise ValueError(
            f"The parameters in {given} do not fit {metric.name} as it now is. Fit it again."
        ) from error
    metric._fitted = (given if isinstance(given, Model) else str(given), model.digest())
