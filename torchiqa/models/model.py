"""A metric's fitted numbers.

Format 1 is a file of ``io.arrays`` whose header has ``metric``, ``regressor``, ``options`` and
``provenance``. Its arrays are named ``part/name``.
"""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.part import Stored
from torchiqa.core.tracing import is_eager
from torchiqa.io.arrays import load_arrays, save_arrays
from torchiqa.io.atomic import PathLike

FORMAT, VERSION = "torchiqa-model", 1

Arrays = dict[str, Any]
Parts = dict[str, Arrays]
Tensors = dict[str, Tensor]


@dataclass(eq=False)
class Model(Stored):
    """What ``torchiqa fit`` saves, and ``model=`` takes.

    Args:
        metric: The name of the metric that it is for.
        parts: Groups of named arrays.
        regressor: The name of the way to use them.
        options: Options of the metric that the model only works with.
        provenance: How it was made.
    """

    metric: str
    parts: Parts = field(repr=False)
    regressor: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._tensors: dict[tuple[str, torch.device], Tensors] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tensors": {}}

    def part(self, name: str, device: torch.device) -> Tensors:
        """A part in float64, copied to each device once. It is no buffer, so no cast reaches it."""
        eager = is_eager()
        if eager and (name, device) in self._tensors:
            return self._tensors[name, device]
        if name not in self.parts:
            raise ValueError(f"This model of {self.metric} is damaged: it has no {name}.")
        with torch.inference_mode(False):
            tensors = {
                key: torch.tensor(np.asarray(array, float)).to(device)
                for key, array in self.parts[name].items()
            }
        if eager:
            self._tensors[name, device] = tensors
        return tensors

    def digest(self) -> str:
        """Changes whenever a number does."""
        digest = hashlib.sha256()
        for array in self._arrays().values():
            digest.update(array.tobytes())
        return digest.hexdigest()

    def save(self, path: PathLike) -> None:
        """Write it, with no pickle.

        Args:
            path: The file to write.
        """
        keys = ("metric", "regressor", "options", "provenance")
        save_arrays(
            path, FORMAT, VERSION, {key: getattr(self, key) for key in keys}, self._arrays()
        )

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """A saved model.

        Args:
            path: A file from ``save`` or ``torchiqa fit``.
        """
        header, arrays = load_arrays(path, FORMAT, VERSION)
        parts: Parts = {}
        for key, array in arrays.items():
            part, _, name = key.partition("/")
            parts.setdefault(part, {})[name] = array
        kinds = {"metric": str, "regressor": str, "options": dict, "provenance": dict}
        if lacking := [key for key, kind in kinds.items() if not isinstance(header.get(key), kind)]:
            raise ValueError(f"{path} is damaged: it has no {lacking[0]}. Fit it again.")
        return cls(parts=parts, **{key: header[key] for key in kinds})

    def _arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{part}/{name}": np.asarray(array)
            for part, arrays in self.parts.items()
            for name, array in arrays.items()
        }
