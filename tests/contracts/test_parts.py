"""A metric gives what its parts give when called by hand, whatever a user has done to them."""

import copy
import pickle
import warnings
from dataclasses import replace
from types import MethodType

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchiqa
from tests.harness import assert_same, floats_for
from torchiqa import Pooled, create, maps, pooling

MAPS = [maps.SSIM, maps.GMS, maps.SE, maps.AE]
POOLINGS = [pooling.Mean, pooling.StandardDeviation, pooling.DoubleDeviation, pooling.Minkowski]
NAMES = ["weight", "mean", "bias", "scale", "mask", "value", "label", "origin", "reader", "plan"]
OVERRIDES = ["subclass", "mixin", "assigned"]
FORMS = ["as_loss", "with l1", "sum", "sum with l1", "sum with itself"]


@pytest.fixture(scope="module")
def images():
    return floats_for(create("ssim"), torch.float64)


def changed(kind, way, method, change, *arguments):
    """An instance on which ``change(module, result)`` follows ``method``, in a user's ``way``."""

    def override(self, *inputs, **named):
        return change(self, getattr(kind, method)(self, *inputs, **named))

    if way == "subclass":
        return type("Mine", (kind,), {method: override})(*arguments)
    if way == "mixin":
        return type("Mine", (type("Mixin", (), {method: override}), kind), {})(*arguments)
    module = kind(*arguments)
    if way == "assigned":
        setattr(module, method, MethodType(override, module))
    elif way == "hook":
        module.register_forward_hook(lambda module, _, result: change(module, result))
    return module


def with_attribute(module, name, is_parameter, number):
    value = torch.tensor(number, dtype=torch.float64)
    if is_parameter:
        setattr(module, name, nn.Parameter(value))
    else:
        module.register_buffer(name, value)
    return module


def loss_in(form, metric, x, y):
    """The metric's own loss for each image, taken back out of one of the ways to ask for it."""
    error = (x - y).abs().mean((1, 2, 3))
    if form == "with l1":
        return (metric.as_loss("none", l1=0.8)(x, y) - 0.8 * error) / 0.2
    term = metric.as_loss("none")
    if form == "sum with l1":
        return (0.2 * term + create("l1").as_loss("none"))(x, y) * 5 - 5 * error
    return {"as_loss": term, "sum": 1 * term, "sum with itself": (term + term) / 2}[form](x, y)


@settings(max_examples=150)
@given(
    kinds=st.tuples(st.sampled_from(MAPS), st.sampled_from(POOLINGS)),
    map_way=st.sampled_from([None, "hook", "pre-hook", *OVERRIDES]),
    map_method=st.sampled_from(["values", "forward"]),
    pooling_way=st.sampled_from([None, "hook", *OVERRIDES]),
    metric_way=st.sampled_from([None, None, None, *OVERRIDES]),
    metric_method=st.sampled_from(["score", "forward"]),
    name=st.sampled_from(NAMES),
    is_parameter=st.booleans(),
    form=st.sampled_from(FORMS),
    is_warm=st.booleans(),
)
def test_any_changes_give_what_the_parts_give_by_hand(
    kinds, map_way, map_method, pooling_way, metric_way, metric_method,
    name, is_parameter, form, is_warm, images,
):  # fmt: skip
    x, y = images[0].clone().requires_grad_(), images[1]

    def scaled(module, result):
        if isinstance(result, torchiqa.LocalMap):
            return replace(result, values=result.values * getattr(module, name))
        return result * getattr(module, name)

    source = changed(kinds[0], map_way, map_method, scaled)
    pool = changed(kinds[1], pooling_way, "forward", scaled)
    metric = changed(Pooled, metric_way, metric_method, scaled, source, pool)
    for module, number in ((source, 0.9), (pool, 0.8), (metric, 0.7)):
        with_attribute(module, name, is_parameter, number)
    if is_warm:
        loss_in(form, metric, x, y)
    if map_way == "pre-hook":
        source.register_forward_pre_hook(lambda _, pair: (pair[0].lerp(pair[1], 0.5), pair[1]))

    local = kinds[0](backend="portable")(x.lerp(y, 0.5) if map_way == "pre-hook" else x, y)
    local = local if map_way in (None, "pre-hook") else scaled(source, local)
    score, loss = kinds[1]()(local), kinds[1]().loss(local)
    score = scaled(pool, score) if pooling_way else score
    score = scaled(metric, score) if metric_way else score
    if metric_way or pooling_way in OVERRIDES:
        loss = 1 - score if metric.higher_is_better else score
    elif pooling_way == "hook":
        loss = scaled(pool, loss)

    leaves = [x, *metric.parameters()]
    for ours, by_hand in ((metric(x, y), score), (loss_in(form, metric, x, y), loss)):
        found = [
            (value, *torch.autograd.grad(value.sum(), leaves, None, True, materialize_grads=True))
            for value in (ours, by_hand)
        ]
        torch.testing.assert_close(*found, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("way", OVERRIDES)
@pytest.mark.parametrize("method", ["score", "forward"])
@pytest.mark.parametrize("name", ["ssim", "ms_ssim", "gmsd", "psnr", "adm", "l1"])
def test_a_named_metrics_loss_follows_a_new_score(name, method, way):
    plain = create(name)
    metric = changed(type(plain), way, method, lambda _, scores: scores / 2)
    x, y = floats_for(plain, torch.float64)
    scores = plain(x, y) / 2
    loss = (80 if name == "psnr" else 1) - scores if plain.higher_is_better else scores
    assert_same(metric(x, y), scores)
    for form in FORMS:
        assert_same(loss_in(form, metric, x, y), loss)
    with pytest.raises(ValueError, match="You have overridden"):
        metric.as_loss("map")


@pytest.mark.parametrize("name", ["ssim", "psnr", "l1"])
def test_a_forward_that_changes_nothing_leaves_the_loss_whole(name, images):
    plain, (x, y) = create(name), (torch.cat([t, t]) for t in images)
    metric, mask = changed(type(plain), "subclass", "forward", lambda _, s: s), torch.ones_like(x)
    mask[0], x[1], span = 0, y[1], torch.arange(len(x), 0, -1).clamp(max=2) - 1.0
    found = []
    for module in (metric, plain):
        loss = module.as_loss("none")(leaf := x.clone().requires_grad_(), y, mask, data_range=span)
        found.append((loss, torch.autograd.grad(loss.sum(), leaf)[0]))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("undo", [setattr, lambda module, name, _: delattr(module, name)])
@pytest.mark.parametrize("path", ["forward", "score", "pooling.forward", "local_map.values"])
def test_a_method_that_is_put_back_is_no_override(path, undo, images):
    metric, (owner, _, name) = create("gmsd"), path.rpartition(".")
    part, expected = metric.get_submodule(owner), metric.as_loss()(*images)
    original = getattr(part, name)
    setattr(part, name, lambda *inputs: original(*inputs) / 2)
    assert metric.as_loss()(*images) != expected
    undo(part, name, original)
    assert metric.as_loss()(*images) == expected


class Gained(type(create("ssim"))):
    gain = torchiqa.Option(2.0, learnable=True)

    def score(self, pair):
        return self.gain * super().score(pair)


def test_a_named_composite_takes_options_of_its_own(images):
    metric, plain = Gained(gain=3, window=7), create("ssim:window=7")(*images)
    assert metric.spec.endswith("Gained:window=7,gain=3")
    for twin in (metric, create(metric.spec), pickle.loads(pickle.dumps(metric))):
        assert_same(twin(*images), 3 * plain)
    metric.gain = nn.Parameter(torch.tensor(4.0))
    assert_same(copy.deepcopy(metric)(*images), 4 * plain)
    assert Gained().gain == 2


class Raised(pooling.Pooling):
    def __init__(self, p=2.0):
        super().__init__()
        self.p = p

    def forward(self, local):
        return local.mean(local.values.abs() ** self.p)


def test_a_constructors_setting_is_never_lost_in_silence():
    usual, other = (Pooled(maps.SSIM(), Raised(p)) for p in (2.0, 3.0))
    assert other.spec == f"{usual.spec}:p=<3>"
    for mistake in (
        lambda: create(other.spec),
        lambda: setattr(other, "p", 1.0),
        lambda: Pooled(maps.SSIM(), Raised(), p=1.0),
    ):
        with pytest.raises(ValueError, match=r"p = torchiqa\.Option"):
            mistake()


@pytest.mark.parametrize("name", NAMES)
def test_a_users_attribute_survives_copies(name, images):
    metric = Pooled(with_attribute(maps.GMS(), name, True, 0.5), pooling.Mean())
    for twin in (copy.deepcopy(metric), pickle.loads(pickle.dumps(metric))):
        assert twin.state_dict() == {f"local_map.{name}": 0.5}
        assert_same(twin(*images), create("gms+mean")(*images))


def test_a_preset_may_only_set_options():
    class Loose(maps.AE):
        presets = {"paper": {"scale": 64}}  # noqa: RUF012

    with pytest.raises(ValueError, match="scale"):
        Loose(preset="paper")


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Dropout(0.5))

    def forward(self, x, y):
        return self.layers(x - y).square().mean((1, 2, 3))


def test_eval_and_double_reach_a_wrapped_module(images):
    module, (x, y) = Noisy(), (t.float() for t in images)
    metric = torchiqa.wrap(module, higher_is_better=False)
    assert not torch.equal(metric(x, y), metric(x, y))
    nn.Sequential(metric.as_loss()).eval()
    assert torch.equal(metric(x, y), metric(x, y))
    assert_same(metric.double()(*images), module(*images), 1e-12)
    assert metric.train().function.training
    assert metric.float().half().function.layers[0].weight.dtype == torch.float32


@pytest.mark.parametrize("path", ["", "layers.1"])
@pytest.mark.parametrize("is_early", [True, False])
def test_a_frozen_layer_of_a_wrapped_module_stays_so(path, is_early):
    module = Noisy()
    module.get_submodule(path).train(not is_early)
    metric = torchiqa.wrap(module, higher_is_better=False)
    module.get_submodule(path).eval()
    modes = [layer.training for layer in module.modules()]
    metric.train().eval().eval().train()
    assert [layer.training for layer in module.modules()] == modes


CALLS = st.tuples(
    st.sampled_from([1, 1, 255, 1e4]),
    st.sampled_from([torch.float32, torch.float64, torch.bfloat16]),
    st.sampled_from([slice(None), slice(1, 40)]),
    st.booleans(),
)


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("spec", ["ssim", "gmsd", {"l1": 0.8, "ssim": 0.2}], ids=str)
@given(calls=st.lists(CALLS, min_size=2, max_size=4))
def test_no_call_depends_on_an_earlier_one(spec, on_host, calls, images):
    """Off the host, the values are only looked at once."""

    def result(module, gain, dtype, rows, is_masked):
        x, y = ((t[..., rows, :] * gain).to(dtype) for t in images)
        value = module(x.requires_grad_(), y, y[:, :1] > 0.2 * gain if is_masked else None)
        return value, torch.autograd.grad(value.sum(), x)[0]

    def fresh():
        return create(spec, data_range=1) if isinstance(spec, str) else torchiqa.loss(spec)

    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "is_cpu", property(lambda _: on_host))
        used = fresh()
        for call in calls:
            expected = result(fresh(), *call)
            for module in (used, pickle.loads(pickle.dumps(used))):
                torch.testing.assert_close(result(module, *call), expected, rtol=0, atol=0)
