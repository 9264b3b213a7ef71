"""A user's own maps, poolings and metrics, and those of torchvision and kornia."""

import csv
import sys
from pathlib import Path

import pytest
import torch

import torchiqa
from tests.harness import assert_same
from torchiqa import Pooled, create, data, evaluation, maps, pooling
from torchiqa.core import registry
from torchiqa.io import distortions
from torchiqa.io.writing import write_image

MINE = """
import torch, torchiqa
from torchiqa import maps, pooling

class Edge(maps.Map):
    higher_is_better = False
    gain = torchiqa.Option(1.0, learnable=True)
    def forward(self, x, y):
        d = x - y
        return (d[..., 2:, 1:-1] - d[..., :-2, 1:-1]).square() * self.gain

class Plain(torch.nn.Module):
    def __init__(self, order=2):
        super().__init__()
        self.order = order
    def forward(self, x, y):
        return 1 - torch.nn.functional.avg_pool2d((x - y).abs() ** self.order, 4)

class Top(torch.nn.Module):
    def forward(self, values):
        return values.flatten(1).mean(1)

@torchiqa.register("power")
class Power(pooling.Pooling):
    p = torchiqa.Option(2.0, learnable=True)
    def forward(self, local):
        return local.mean(local.values.abs() ** self.p)

@torchiqa.register("mae")
class MAE(torchiqa.Metric):
    higher_is_better = False
    def score(self, pair):
        x, y = pair.planes()
        return (x - y).abs().mean((1, 2, 3))
"""


@pytest.fixture
def mine(cli, tmp_path, monkeypatch):
    Path("mine.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("mine")
    del sys.modules["mine"], registry.POOLINGS["power"], registry.METRICS["mae"]


@pytest.fixture
def rated(mine):
    photo = torchiqa.read_image(data.photograph("coffee"))[:, 100:164, 200:264]
    write_image("r.png", photo)
    with open("manifest.csv", "w") as file:
        print("distorted,reference,mos", file=file)
        for quality in range(10, 91, 10):
            write_image(f"{quality}.png", distortions.jpeg(photo, quality))
            print(f"{quality}.png,r.png,{quality}", file=file)


def test_specs_name_them(mine, pair):
    x, y = (t[..., :64, :64] for t in pair)
    assert_same(create("gms+power:p=3")(x, y), (maps.GMS()(x, y).values ** 3).mean((1, 2, 3)))
    assert_same(create("mine:Plain+mean:order=1")(x, y), 1 - (x - y).abs().mean((1, 2, 3)))
    assert_same(torchiqa.functional.mae(x, y), create("mine:MAE")(x, y))
    for spec in (
        *("mine:Edge+dd:gain=2,alpha=0.1", "gms+mine:Power:p=3", "mine:Plain+mine:Top:order=1"),
        *("mine:Edge+iw", "mine:Plain+vs", "mine:Plain+add:scales=2", "mae"),
    ):
        assert create(spec).spec == spec
        assert bool(create(spec)._fingerprint()) == ("mine:" in spec)
        torchiqa.testing.check(spec)


def test_a_map_on_tensors_gets_the_options(mine, pair8):
    local = mine.Edge(color="y709", downsample=2)(*pair8)
    assert (local.values.shape, local.higher_is_better) == ((1, 1, 126, 126), False)


def test_an_outside_module_takes_options_from_its_spec(pair):
    metric = create("torch.nn:SmoothL1Loss:beta=0.01,color=channels,higher_is_better=false")
    assert metric.spec == "torch.nn:SmoothL1Loss:beta=0.01,higher_is_better=false"
    assert metric(*pair).item() == pytest.approx(torch.nn.SmoothL1Loss(beta=0.01)(*pair).item())
    with pytest.raises(ValueError, match="Did you mean beta"):
        create("torch.nn:SmoothL1Loss:betta=1,higher_is_better=false")
    with pytest.raises(ValueError, match="Create it anew"):
        metric.beta = 1


@pytest.mark.parametrize(
    ("spec", "message"),
    [("mine:Edge", "is a map"), ("mine:Power+dd", "a map is needed"), ("gms+dd+sd", "more parts")],
)
def test_a_part_in_the_wrong_place_is_explained(spec, message, mine):
    with pytest.raises(ValueError, match=message):
        create(spec)


def test_a_builtin_name_cannot_be_taken(mine):
    with pytest.raises(ValueError, match="built-in pooling"):
        torchiqa.register("mean")(mine.Power)


def test_the_commands_take_them(rated, cli):
    assert "mine:Edge+dd" in cli("score", "10.png", "r.png", "-m", "mine:Edge+dd").stdout
    grid = ("--maps", "gms,mine:Edge", "--poolings", "mean,mine:Power", "--bootstrap", 0)
    swept = ("-m", "mine:Plain+mean", "--sweep", "order=1,3")
    shown = cli("evaluate", "manifest.csv", *grid, *swept, "-o", "report").stdout
    assert all(s in shown for s in ("mine:Edge+mine:Power", "gms+mean", "mine:Plain+mean:order=3"))
    cli("map", "10.png", "r.png", "-m", "mine:Edge:gain=2", "--figure")
    cli("compete", "r.png", "-m", "mine:Edge+mean", "-m", "mse", "--steps", 5, "-o", "duel")
    assert Path("map.png").exists() and Path("duel/index.html").exists()


@pytest.mark.parametrize(
    ("values", "broken"),
    [
        (lambda x, y: (x - y).square().sqrt(), "gradients: .* not finite on identical"),
        (lambda x, y: 1 - (x - y).square(), "direction: less damage scores worse"),
        (lambda x, y: (x - y).square() / x.mean(), "shapes: a score depends on the rest"),
        (lambda x, y: (x - y).square().detach(), "gradients: the loss has no gradient"),
    ],
)
def test_check_finds_a_broken_contract(values, broken):
    class Broken(maps.Map):
        higher_is_better = False

        def forward(self, x, y):
            return values(x, y)

    with pytest.raises(AssertionError, match=broken):
        torchiqa.testing.check(Broken())


def test_tv_tensors_take_the_fused_path(pair8):
    from torchvision import tv_tensors

    metric = create("ssim", backend="fused")
    assert torch.equal(metric(*map(tv_tensors.Image, pair8)), metric(*pair8))


def test_a_database_transforms_both_images_alike(rated):
    from torchvision.transforms import v2

    change = v2.Compose([v2.RandomCrop(24), v2.RandomHorizontalFlip()])
    distorted, reference, score = evaluation.load_database("manifest.csv", transform=change)[8]
    assert (distorted.shape, score) == ((3, 24, 24), 90)
    assert create("psnr")(distorted, reference) > 28


def test_color_takes_a_kornia_module(pair):
    from kornia import color

    expected = create("ssim")(*map(color.rgb_to_ycbcr, pair))
    assert_same(create("ssim", color=color.RgbToYcbcr())(*pair), expected)
    assert_same(create(create("ssim:color=kornia.rgbtoycbcr").spec)(*pair), expected)
    assert_same(create("vifp", color=color.RgbToGrayscale())(*pair), create("vifp")(*pair))
    assert_same(Pooled(maps.SSIM(), pooling.Mean(), color=color.RgbToYcbcr())(*pair), expected)
    planes = create("vifp:color=channels")(*map(color.rgb_to_ycbcr, pair))
    assert_same(create("vifp", color=color.RgbToYcbcr())(*pair), planes)
    with pytest.warns(UserWarning, match="scale what the color module gives"):
        create("ssim", color=color.RgbToLab())(*pair)


@pytest.mark.parametrize("kind", ["translation", "similarity"])
def test_align_undoes_a_shift(kind, cli):
    photo = torchiqa.read_image(data.photograph("chelsea"))
    write_image("r.png", photo[:, 40:200, 100:300])
    write_image("d.png", photo[:, 43:203, 95:295])

    def score(image, *more):
        done = cli("score", image, "r.png", "-m", "ssim", "--format=csv", *more)
        return float(next(csv.DictReader(done.stdout.splitlines()))["ssim"]), done.stderr

    found, notices = score("d.png", "--align", kind)
    assert score("d.png")[0] < 0.5 < 0.99 < found
    assert float(notices.split("moved it by up to ")[1].split()[0]) == pytest.approx(5.8, abs=0.5)
    assert score("r.png", "--align", kind)[0] == 1
