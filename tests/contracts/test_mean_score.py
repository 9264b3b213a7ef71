"""The adapter for torchmetrics."""

import copy
import pickle

import pytest
import torch
from torchmetrics import MetricCollection

import torchiqa
from torchiqa.torchmetrics import MeanScore


@pytest.mark.parametrize("listed", [False, True])
def test_a_collection_keeps_its_metrics_apart(listed, pair):
    members = {name: MeanScore(name) for name in ("ms_ssim", "ssim")}
    collection = MetricCollection(list(members.values()) if listed else members).clone("val_")
    collection.update(pair[0] * 0, pair[0] * 0)
    collection(*pair)
    found = {name: value.item() for name, value in collection.compute().items()}
    assert found == pytest.approx({"val_ms_ssim": 0.9713, "val_ssim": 0.8960}, abs=1e-4)


def test_options_copies_and_plots(pair):
    mean = MeanScore("ssim", sigma=1.25, sync_on_compute=False)
    mean.update(*pair)
    for twin in (mean, copy.deepcopy(mean), pickle.loads(pickle.dumps(mean))):
        assert isinstance(twin, MeanScore)
        assert twin.compute() == torchiqa.create("ssim:sigma=1.25")(*pair)[0]
    assert mean.plot()[1].lines[0].get_ydata()[0] == pytest.approx(mean.compute().item())


def test_scores_that_are_not_finite_are_left_out_and_counted(pair):
    mean = MeanScore("psnr")
    mean.update(pair[1], pair[1])
    assert mean.compute() == torch.inf
    mean.update(*pair)
    mean.update(*pair, mask=torch.zeros(256, 256))
    with pytest.warns(UserWarning, match=r"leaves out 2 score\(s\): 1 NaN"):
        assert mean.compute().item() == pytest.approx(28.4406, abs=1e-3)
