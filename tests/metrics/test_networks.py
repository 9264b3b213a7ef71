"""Metrics on a network's features, against their makers' packages on seeded weights."""

import copy
import functools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision
from torch import nn

import torchiqa
from torchiqa import create, maps, pooling
from torchiqa.models import transfer
from torchiqa.pooling.pooled import Pooled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@functools.cache
def seeded(name):
    """He-scaled weights keep the deep layers alive, and the biases are not 0."""
    with torch.device("meta"):
        features = torchvision.models.get_model(name).features
    random = np.random.RandomState(0)
    for layer in features.to_empty(device="cpu").requires_grad_(False):
        if isinstance(layer, nn.Conv2d):
            drawn = (
                random.standard_normal(layer.weight.shape) * (2 / layer.weight[0].numel()) ** 0.5
            )
            layer.weight.copy_(torch.from_numpy(drawn))
            layer.bias.copy_(torch.from_numpy(0.1 * random.standard_normal(len(layer.bias))))
    return features


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")

    @functools.cache
    def path(name):
        torch.save(seeded(name).state_dict(prefix="features."), folder / f"{name}.pth")
        return folder / f"{name}.pth"

    return path


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*_, **__):
        raise OSError("offline")

    monkeypatch.setattr(transfer, "retrieve", refuse)
    for name in ("alexnet", "vgg16"):
        monkeypatch.setattr(
            torchvision.models,
            name,
            lambda name=name, **_: SimpleNamespace(features=copy.deepcopy(seeded(name))),
        )


def makers(spec):
    if spec == "dists":
        package = pytest.importorskip("DISTS_pytorch")
        theirs = package.DISTS(load_weights=False)
        theirs.load_state_dict(torch.load(f"{package.__path__[0]}/weights.pt"), strict=False)
        return functools.partial(theirs, require_grad=True)
    if spec == "perceptual":
        theirs = pytest.importorskip("piq").ContentLoss(seeded("vgg16"), ["15"], [1.0])
        return lambda x, y: theirs(x, y) / 256
    theirs = pytest.importorskip("lpips").LPIPS(net="alex" if spec == "lpips" else "vgg")
    return functools.partial(theirs, normalize="3dgs" not in spec)


# The makers' packages in float64, on rows 100:167 and columns 200:283 of TID2013's pair I19.
VALUES = {"lpips": 0.054694491, "lpips:net=vgg": 0.076613751, "dists": 0.034576128}
VALUES |= {"perceptual": 0.057667233}


def ours(spec, weights, **options):
    return create(spec, weights=weights("alexnet" if spec == "lpips" else "vgg16"), **options)


@pytest.mark.parametrize("spec", VALUES)
def test_the_makers_values(spec, weights, tid_pairs):
    x, y = (images[4:, :, 100:167, 200:283] for images in tid_pairs)
    assert ours(spec, weights)(x, y).item() == pytest.approx(VALUES[spec], abs=1e-6)


@pytest.mark.parametrize("spec", [*VALUES, "lpips:preset=3dgs"])
def test_values_and_gradients_are_the_makers(spec, weights, pair):
    # Noise breaks the ties in max pooling.
    x, y = (t[..., 60:101, 90:137] * 0.9 + 0.05 * torch.rand(1, 3, 41, 47) for t in pair)
    found = [f(x.requires_grad_(), y).sum() for f in (ours(spec, weights), makers(spec))]
    assert found[0].item() == pytest.approx(found[1].item(), abs=1e-6)
    a, b = (torch.autograd.grad(value, x)[0] for value in found)
    assert (a - b).norm() < 1e-3 * b.norm()


def test_the_map_of_lpips_has_the_score_as_its_mean_and_takes_any_pooling(weights, pair):
    metric = ours("lpips", weights)
    found = metric.map(*pair)
    theirs = pytest.importorskip("lpips").LPIPS(spatial=True)(*pair, normalize=True)
    torch.testing.assert_close(found, theirs, rtol=0.01, atol=0)
    torch.testing.assert_close(found.mean(), metric(*pair)[0])
    spread = Pooled(metric.local_map, pooling.StandardDeviation())(*pair)
    torch.testing.assert_close(spread[0], found.std(correction=0))


@pytest.mark.parametrize("spec", ["lpips", "dists"])
def test_a_mask_and_a_reusable_reference(spec, weights, pair):
    metric, y = ours(spec, weights), pair[1][..., :48, :96]
    x = torch.cat([y[..., :48], torch.rand(1, 3, 48, 48)], 3)
    left = (torch.arange(96) < 48).expand(48, 96)
    assert metric(x, y, left) == 0 < 0.5 * metric(x, y) < metric(x, y, ~left)
    kept, calls = torchiqa.Reusable(y), []
    first = getattr(metric, "local_map", metric)._backbone.plain.features[0]
    with first.register_forward_hook(lambda *_: calls.append(1)):
        assert metric(x, kept) == metric(x, kept)
    assert len(calls) == 3
    assert len(pickle.dumps(metric)) < 10_000


def test_sixteen_bits_give_nearly_the_same(weights, pair):
    x = pair[0][..., :64, :64].clone().requires_grad_()
    full, half = (
        ours("lpips", weights, precision=p)(x, pair[1][..., :64, :64]) for p in ("full", "bfloat16")
    )
    assert half != full
    assert half.item() == pytest.approx(full.item(), rel=0.05)
    assert torch.autograd.grad(half, x)[0].isfinite().all()


def test_weights_in_torchs_folder_are_used_and_missing_ones_explained(weights, pair, tmp_path):
    with pytest.raises(
        ValueError, match=r"Put https://\S+alexnet-owt-7be5be79.pth in \S+checkpoints"
    ):
        create("lpips")(*pair)
    (folder := tmp_path / "torch-home/hub/checkpoints").mkdir(parents=True, exist_ok=True)
    (folder / "alexnet-owt-7be5be79.pth").symlink_to(weights("alexnet"))
    assert create("lpips")(*pair) == ours("lpips", weights)(*pair)
    torch.save({"features.0.weight": SimpleNamespace()}, code := tmp_path / "code.pth")
    for options, message in (
        ({"weights": code}, "more than tensors"),
        ({"weights": weights("vgg16")}, "does not fit alexnet"),
        ({"weights": tmp_path / "absent.pth"}, "not a file"),
        ({"linear": weights("alexnet")}, "not LPIPS's file"),
    ):
        with pytest.raises(ValueError, match=message):
            create("lpips", **options)(*pair)


def test_a_layer_before_its_relu_is_not_overwritten(weights, pair):
    x, y = (t[..., :32, :32].double() for t in pair)
    stack = copy.deepcopy(seeded("vgg16")).double()
    z = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    errors = [(stack[:end](z(x)) - stack[:end](z(y))).abs().mean() for end in (3, 8)]
    metric = ours("perceptual:layers=conv1_2,conv2_2,gains=(0.1,1),p=1", weights)
    torch.testing.assert_close(create(metric.spec)(x, y)[0], 0.1 * errors[0] + errors[1])
    with pytest.raises(ValueError, match="Did you mean relu"):
        ours("perceptual:layers=relu3_9", weights)(x, y)
    assert create("perceptual:preset=real_esrgan,pretrained=false")(x.float(), y.float()) > 0


def unit_distance(xs, ys):
    unit = functools.partial(nn.functional.normalize, dim=1)
    return sum(
        (unit(a) - unit(b)).square().sum(1).mean() for a, b in zip(xs, ys, strict=True)
    ) / len(xs)


def test_the_real_resnet(pair):
    timm = pytest.importorskip("timm")
    try:
        theirs = timm.create_model("resnet18.a1_in1k", pretrained=True, features_only=True).eval()
    except OSError:
        pytest.skip("timm/resnet18.a1_in1k cannot be downloaded")
    z = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    xs, ys = (theirs(z(t)) for t in pair)
    torch.testing.assert_close(create("deep:scale=1")(*pair)[0], unit_distance(xs, ys))
    plain = create("perceptual:backbone=timm/resnet18.a1_in1k,layers=layer2")
    torch.testing.assert_close(plain(*pair)[0], (xs[2] - ys[2]).square().mean())


@pytest.mark.parametrize(
    ("name", "channels", "last"),
    [
        ("timm/vit_tiny_patch16_224", 192, (4, 6)),
        ("swin_t", 768, (2, 3)),
        ("mobilenet_v3_small", 576, (2, 3)),
    ],
)
def test_tokens_and_channels_last_become_planes(name, channels, last):
    pytest.importorskip("timm")
    found = maps.Deep(backbone=name, pretrained=False, scale=1).raw(255 * torch.rand(1, 3, 64, 96))
    assert found[-1].shape == (1, channels, *last)


def test_your_own_module_is_frozen_and_left_alone(pair):
    own = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Tanh(), nn.Conv2d(4, 5, 3, 2))
    loss = create("deep", backbone=own, scale=1, normalize=False).as_loss().train()
    found = loss(x := pair[0].clone().requires_grad_(), pair[1])
    found.backward()
    assert (own.training, own[0].weight.grad, loss.state_dict()) == (True, None, {})
    assert x.grad.any()
    torch.testing.assert_close(found, unit_distance(*([own.eval()(t)] for t in pair)))
    chosen = create("deep", backbone=own, layers=["0"], scale=1, normalize=False)
    torch.testing.assert_close(chosen(*pair)[0], unit_distance(*([own[0](t)] for t in pair)))
