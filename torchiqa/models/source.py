"""What the option ``model=`` stands for."""

import os
import threading
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchiqa import data
from torchiqa.core.options import Option
from torchiqa.core.part import Stored
from torchiqa.io.atomic import PathLike
from torchiqa.models import authors, downloads
from torchiqa.models.model import Model

BUILTIN = "builtin"
ModelOption = PathLike | Model | None

_loading = threading.Lock()


def _store(module: Any, given: ModelOption) -> None:
    module._source = ModelSource(type(module).name, given)


MODEL = Option(None, doc="builtin, the path of a model's file or folder, or a Model.").but(
    load=lambda module: module._source.option, store=_store
)


class ModelSource(Stored):
    """A metric's model, loaded on first use: ``"builtin"``, a file, a folder or a ``Model``."""

    def __init__(self, metric: str, given: ModelOption) -> None:
        if not isinstance(given, ModelOption | int | float):  # A spec reads 2026 as a number.
            raise ValueError(f"model must be builtin or a path, not {given!r}.")
        self.metric = metric
        self.option = given if given is None or isinstance(given, Model) else str(given)
        self._path = Path(os.path.abspath(os.path.expanduser(str(given))))
        self._model: Model | None = None

    def get(self, options: Mapping[str, Any] | None = None) -> Model:
        """The model, which must have been fitted under these ``options``."""
        if self._model is None:
            with _loading:
                self._model = self._model or self._load()
        return self._checked(self._model, options or {})

    def _load(self) -> Model:
        metric, path = self.metric, self._path
        if isinstance(self.option, Model):
            return self.option
        if self.option is None and metric in downloads.PINNED:
            return authors.read_release(metric, downloads.fetch(metric))
        if self.option is None:
            raise ValueError(f"{metric} needs a model. {self._how_to_get_one()}")
        if self.option.lower() == BUILTIN:
            if not (path := data.MODELS / f"{metric}.npz").exists():
                raise ValueError(f"{metric} has no builtin model. {self._how_to_get_one()}")
        elif not path.exists():
            raise ValueError(f"The model {self.option} does not exist. Check the path.")
        elif metric in authors.RELEASES and not (zipfile.is_zipfile(path) or path.suffix == ".npz"):
            return authors.read_release(metric, path)
        elif path.is_dir():
            raise ValueError(f"{self.option} is a folder. Give a file from torchiqa fit {metric}.")
        return Model.load(path)

    def _checked(self, model: Model, options: Mapping[str, Any]) -> Model:
        if model.metric != self.metric:
            raise ValueError(
                f"{self.option} is a model for {model.metric}, not {self.metric}. "
                + self._how_to_get_one()
            )
        for key, value in model.options.items():
            if options.get(key, value) != value:
                raise ValueError(f"{self.option} was fitted with {key}={value}. Set that option.")
        return model

    def _how_to_get_one(self) -> str:
        name, ways = self.metric, []
        if release := authors.RELEASES.get(name):
            ways.append(
                f"For the published numbers, give model= the folder with the authors' "
                f"{release.main_file}, which github.com/{release.copy} has."
            )
        else:
            ways.append("The authors' own is not public, so their numbers cannot be had.")
        if (data.MODELS / f"{name}.npz").exists():
            ways.append(f"{name}:model=builtin is a stand-in of ours, with other numbers.")
        fit = f"To fit one, run torchiqa fit {name} DATA -o {name}.npz"
        return " ".join([*ways, f"{fit} and use {name}:model={name}.npz."])
