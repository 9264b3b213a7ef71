"""The adapter for torchmetrics."""

import copy
import math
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


def test_identical_images_count_up_to_a_ceiling_and_empty_ones_not_at_all(pair):
    mean = MeanScore("psnr")
    mean.update(pair[1], pair[1])
    assert mean.compute() == torch.inf
    mean.update(*pair)
    mean.update(*pair, mask=torch.zeros(256, 256))
    ceiling = 10 * math.log10((2**24 - 1) ** 2 * pair[0].numel())
    with pytest.warns(UserWarning) as told:
        assert mean.compute().item() == pytest.approx((28.4406 + ceiling) / 2, abs=1e-3)
    assert "1 identical pair" in str(told[0].message) and "leaves out 1" in str(told[1].message)
