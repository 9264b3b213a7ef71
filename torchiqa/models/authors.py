"""The parameter files that the metrics' authors publish."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchiqa.io.folders import find_files
from torchiqa.models import libsvm
from torchiqa.models.model import Arrays, Model, Parts

_COMPANIONS = ("allrange", "range", "range2", "coff_nferm.mat")
_NFERM_LINES = (3, 4, 6, 7, 9, 10, 39, 40, 42, 43, 45, 46)


class _Files:
    """A release's files, found by name in its folder. A given file stands for the main one."""

    def __init__(self, path: Path, main: str) -> None:
        self.folder = path if path.is_dir() else path.parent
        listed = find_files(path) if path.is_dir() else list(self.folder.iterdir())
        shallow_last = sorted(listed, key=lambda file: -len(file.parts))
        self._named = {file.name.lower(): file for file in shallow_last}
        if path.is_file() and path.name.lower() not in _COMPANIONS:
            self._named[main.lower()] = path

    def __getitem__(self, name: str) -> Path:
        if name.lower() not in self._named:
            raise FileNotFoundError(name)
        return self._named[name.lower()]

    def matlab(self, name: str) -> dict[str, Any]:
        from scipy.io import loadmat

        return loadmat(self[name], simplify_cells=True)

    def machine(self, name: str, limits: str, size: int) -> Arrays:
        return libsvm.read_machine(self[name], size) | libsvm.read_range(self[limits], size)


def _brisque(files: _Files) -> Parts:
    return {"regressor": files.machine("allmodel", "allrange", 36)}


def _niqe(files: _Files) -> Parts:
    content = files.matlab("modelparameters.mat")
    mean, covariance = content["mu_prisparam"], content["cov_prisparam"]
    return {"pristine": {"mean": mean.reshape(36), "covariance": covariance.reshape(36, 36)}}


def _il_niqe(files: _Files) -> Parts:
    content = files.matlab("templateModel.mat")["templateModel"]
    return {"pristine": dict(zip(("mean", "covariance", "centre", "basis"), content, strict=True))}


def _m3(files: _Files) -> Parts:
    machine = libsvm.from_matlab(files.matlab("Learned_SVR_model_on_LIVE.mat")["LIVE_SVR_M3"])
    # It was trained with the two halves of the features swapped, which the authors' demo omits.
    vectors = np.roll(machine["vectors"], 20, 1)
    return {"regressor": {**machine, "vectors": vectors, "gain": 1.0, "offset": 0.0}}


def _biqi(files: _Files) -> Parts:
    parts = {"classifier": files.machine("model_89", "range2", 18), "class1": {"formula": 1.0}}
    for index, kind in ((0, "jp2k"), (2, "wn"), (3, "blur"), (4, "ff")):
        parts[f"class{index}"] = files.machine(f"model_89_{kind}", f"range2_{kind}", 18)
    return parts


def _bliinds2(files: _Files) -> Parts:
    """The score that minimises their quadratic form is linear in the features."""
    content = files.matlab("parameters_from_training.mat")
    mean, inverse = content["live_mu"].round(4), content["live_sigma_inv"].round(4)
    weights = -(inverse + inverse.T)[-1, :-1] / (2 * inverse[-1, -1])
    bias = mean[-1] - weights @ mean[:-1] - 1  # Their program returns one less than it finds.
    return {"regressor": {"weights": weights, "bias": bias, "grid": (0, 99, 0.5)}}


def _diivine(files: _Files) -> Parts:
    content = files.matlab("data_live_trained.mat")
    machines = (content["model_class"], *content["model_reg"])
    gains, offsets = ((content[f"{k}_class"], *content[f"{k}_reg"]) for k in "ab")
    names = ("classifier", *(f"class{k}" for k in range(5)))
    return {
        name: {**libsvm.from_matlab(machine), "gain": gain, "offset": offset}
        for name, machine, gain, offset in zip(names, machines, gains, offsets, strict=True)
    }


def _nferm(files: _Files) -> Parts:
    content = files.matlab("coff_nferm.mat")
    slopes, levels = np.transpose([content[f"coff_{n:02}"][:2] for n in _NFERM_LINES])
    lines = {"slopes": slopes, "levels": levels}
    return {"regressor": files.machine("model", "range", 23), "lines": lines}


class _Release(NamedTuple):
    read: Callable[[_Files], Parts]
    main_file: str
    copy: str
    """A repository that holds it."""
    regressor: str = ""


_TOOLBOX = "dsoellinger/blind_image_quality_toolbox"
RELEASES = {
    "brisque": _Release(_brisque, "allmodel", "utlive/BRISQUE", "svr"),
    "niqe": _Release(_niqe, "modelparameters.mat", "utlive/niqe"),
    "il_niqe": _Release(_il_niqe, "templateModel.mat", "milestonesvn/ILNIQE"),
    "m3": _Release(_m3, "Learned_SVR_model_on_LIVE.mat", "NTIA/NRMetricFramework", "svr"),
    "biqi": _Release(_biqi, "model_89", _TOOLBOX, "two_stage"),
    "bliinds2": _Release(_bliinds2, "parameters_from_training.mat", _TOOLBOX, "linear"),
    "diivine": _Release(_diivine, "data_live_trained.mat", _TOOLBOX, "two_stage"),
    "nferm": _Release(_nferm, "model", "sunuo-guan/color_image_RCE", "svr"),
}


def read_release(metric: str, path: Path) -> Model:
    """From the release's folder, or from its main file with the others beside it."""
    release = RELEASES[metric]
    files = _Files(path, release.main_file)
    try:
        parts = release.read(files)
    except FileNotFoundError as error:
        raise ValueError(
            f"{metric} needs the authors' file {error}, which is not in {files.folder}. Put all "
            "their parameter files in one folder."
        ) from None
    except Exception as error:  # scipy raises many kinds for a damaged file.
        raise ValueError(
            f"{path} does not hold the authors' {metric} model ({type(error).__name__}: {error}). "
            f"Give their {release.main_file}, its folder, or a file from torchiqa fit."
        ) from error
    return Model(metric, parts, release.regressor, provenance={"source": "the authors' files"})
