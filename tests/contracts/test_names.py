"""A name or a preset gives its published number, and a declared direction is kept."""

import json
import pickle

import numpy as np
import pytest
import torch

import torchiqa
from torchiqa import create, data, maps, pooling, testing
from torchiqa.competition import walk
from torchiqa.exploration.judges import load_judges
from torchiqa.factory import metric_class
from torchiqa.io.arrays import load_arrays, save_arrays
from torchiqa.models.learned import Modelled
from torchiqa.pooling.pooled import Pooled

MODELLED = [name for name in torchiqa.list_metrics() if issubclass(metric_class(name), Modelled)]


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("name", sorted(set(MODELLED) - {"niqe", "brisque"}))
def test_no_model_of_ours_answers_to_a_plain_name(name, preset):
    with pytest.raises(
        ValueError, match=r"needs a model. (For the published|.*not public)"
    ) as error:
        create(name, preset=preset).prepare()
    has_stand_in = (data.MODELS / f"{name}.npz").exists()
    assert (f"{name}:model=builtin is a stand-in" in str(error.value)) == has_stand_in


@pytest.mark.parametrize("name", ["niqe", "il_niqe", "qac", "lpsi"])
def test_a_stand_in_shows_in_the_spec(name):
    assert create(name, model="builtin", preset="paper").spec == f"{name}:model=builtin"


def test_the_paper_preset_reads_one_grey_for_all_plain_errors(pair8):
    error = create("mse:preset=paper")(*pair8)
    assert 10 * (255**2 / error).log10() == pytest.approx(create("psnr:preset=paper")(*pair8))
    for name in ("se", "ae", "charbonnier", "ssim", "gms", "gsim", "gsm", "uqi"):
        assert create(f"{name}+sd:preset=paper").color == "luma8"


def test_plain_psnr_hvs_is_on_the_authors_scale(pair):
    """Full-range luma would put it 1.3 dB lower."""
    noisy = (pair[1] + 0.1 * torch.randn_like(pair[1])).clamp(0, 1), pair[1]
    for name in ("psnr_hvs", "psnr_hvs_m"):
        assert abs(create(name)(*noisy) - create(name, preset="paper")(*noisy)) < 0.02


class Lost(pooling.Pooling):
    higher_is_better = False

    def forward(self, local):
        return 1 - local.mean()


class DSSIM(metric_class("ssim")):
    higher_is_better = False

    def score(self, pair):
        return 1 - super().score(pair)


def test_a_declared_direction_is_kept(pair):
    expected = 1 - create("ssim")(*pair)
    for metric in (Pooled(maps.SSIM(), Lost()), DSSIM(), pickle.loads(pickle.dumps(DSSIM()))):
        metric.sigma = 1.5
        assert metric.higher_is_better is False
        torch.testing.assert_close(metric.as_loss("none")(*pair), expected)
    turned = create("gms+mean")
    turned.higher_is_better = False
    assert pickle.loads(pickle.dumps(turned)).higher_is_better is False


def test_check_takes_the_name_of_a_map_or_a_pooling():
    @torchiqa.register("edge")
    class Backward(maps.Map):
        def forward(self, x, y):
            return (x - y).abs()

    with pytest.raises(AssertionError, match=r"edge\+mean breaks"):
        testing.check("edge")
    testing.check("dd:alpha=0.3")


def test_a_reference_far_outside_the_default_range_gets_no_score(pair, cli):
    x, y = (255 * images for images in pair)
    for scaled in ((x, y), (x / 127.5 - 1, y / 127.5 - 1)):
        with pytest.raises(ValueError, match="Set data_range"):
            create("psnr")(*scaled)
    with pytest.warns(UserWarning, match="far outside"):
        assert create("psnr:data_range=1")(x, y) < 0
    with pytest.warns(UserWarning, match="far outside"):
        assert create("psnr")(x, pair[1]) < 0
    for name, images in (("d.npy", x), ("r.npy", y)):
        np.save(name, images[0, 0].numpy())
    assert "Set data_range" in cli("score", "d.npy", "r.npy", status=1).stderr
    np.save("r.npy", pair[1][0, 0].numpy())
    assert "Set data_range" in cli("score", "d.npy", "r.npy", "-m", "adm", status=1).stderr


def test_a_nan_output_is_not_left_out_of_a_mean(pair):
    mean = pytest.importorskip("torchiqa.torchmetrics").MeanScore("ssim")
    mean.update(*pair)
    mean.update(pair[0] * torch.nan, pair[1], torch.ones(256, 256))
    assert mean.compute().isnan()


def test_specs_in_older_files_keep_their_meaning(tmp_path, pair):
    document = json.loads((data.FOLDER / "judges.json").read_text())
    for entry, spec in zip(document["judges"], ("psnr_hvs", "psnr_hvs:preset=paper"), strict=False):
        entry["spec"] = spec
    (path := tmp_path / "judges.json").write_text(json.dumps(document | {"version": 1}))
    found = [judge.spec for judge in load_judges(path)]
    assert found[:2] == ["psnr_hvs:color=luma", "psnr_hvs:preset=paper"]

    x, y = (images[..., :32, :32] for images in pair)
    walk.Synthesis(y, x, "lpsi:model=builtin", "psnr_hvs:color=luma", ["best"]).save(path)
    header, arrays = load_arrays(path, walk.FORMAT, walk.VERSION)
    older = {"version": 2, "vary": "lpsi", "hold": "psnr_hvs"}
    save_arrays(path, walk.FORMAT, 2, header | older, arrays)
    walk.Synthesis.load(path).save(path)
    again = load_arrays(path, walk.FORMAT, walk.VERSION)[0]
    assert (again["vary"], again["hold"]) == ("lpsi:model=builtin", "psnr_hvs:color=luma")
