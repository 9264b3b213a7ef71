"""libsvm's models and ranges, from text or from MATLAB, as parts of a ``Model``."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from torchiqa.io.tables import read_text
from torchiqa.models.model import Arrays


def read_range(path: Path, size: int) -> Arrays:
    """The gain and offset that svm-scale applies. It drops features that never varied."""
    words = read_text(path).split()
    low, high, *rows = map(float, words[words.index("x") + 1 :])
    gain, offset = np.zeros((2, size))
    for index, least, most in np.reshape(rows, (-1, 3)):
        gain[int(index) - 1] = slope = (high - low) / (most - least)
        offset[int(index) - 1] = low - least * slope
    return {"gain": gain, "offset": offset}


def read_machine(path: Path, size: int) -> Arrays:
    return parse_machine(read_text(path), size)


def parse_machine(text: str, size: int) -> Arrays:
    lines = [line.split() for line in text.splitlines() if line.strip()]
    start = lines.index(["SV"])
    head = {key: values for key, *values in lines[:start]}
    rows, columns = lines[start + 1 :], int(head["nr_class"][0]) - 1
    if head["kernel_type"] != ["rbf"] or len(rows) != int(head["total_sv"][0]):
        raise ValueError("it is cut short, or its kernel is not rbf")
    vectors = np.zeros((len(rows), size))
    for vector, row in zip(vectors, rows, strict=True):
        for index, value in (entry.split(":") for entry in row[columns:]):
            vector[int(index) - 1] = float(value)
    numbers = {key: np.array(head.get(key, []), float) for key in ("rho", "probA", "probB")}
    return _machine(
        vectors,
        np.array([row[:columns] for row in rows], float),
        float(head["gamma"][0]),
        [int(n) for n in head.get("nr_sv", [])],
        *numbers.values(),
    )


def from_matlab(struct: Mapping[str, Any]) -> Arrays:
    vectors, numbers = struct["SVs"].toarray(), (struct[k] for k in ("rho", "ProbA", "ProbB"))
    coefficients = struct["sv_coef"].reshape(len(vectors), -1)
    gamma = float(struct["Parameters"][3])
    return _machine(vectors, coefficients, gamma, struct["nSV"].tolist(), *numbers)


def _machine(
    vectors: np.ndarray,
    coefficients: np.ndarray,
    gamma: float,
    counts: Sequence[int],
    *numbers: Any,
) -> Arrays:
    rho, slope, shift = numbers
    common = {"vectors": vectors, "gamma": gamma}
    if not counts:
        return {**common, "weights": coefficients[:, 0], "rho": np.ravel(rho)[0]}
    # Each pair of classes gets a column, with its weights at those two classes' vectors.
    owner = np.repeat(np.arange(len(counts)), counts)
    weights = [
        (owner == i) * coefficients[:, j - 1] + (owner == j) * coefficients[:, i]
        for i, j in combinations(range(len(counts)), 2)
    ]
    return {**common, "weights": np.transpose(weights), "rho": rho, "slope": slope, "shift": shift}
