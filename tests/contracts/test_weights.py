"""The weights of a sum may change between steps, also in a compiled graph."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn

import torchiqa
from tests.harness import assert_same

TERMS = {"l1": 1, "ssim": 0.5, "gmsd": 0}


@pytest.fixture
def images():
    return tuple(torch.rand(2, 2, 3, 24, 24))


def scheduled():
    return torchiqa.loss(TERMS)


def test_one_graph_serves_a_schedule(images):
    graphs, loss, (x, y) = [], scheduled(), images
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    for step in range(12):
        found = compiled(x, y)
        assert found.dtype == torch.float32
        assert_same(found, torchiqa.loss(dict(zip(loss.last, loss.weights, strict=True)))(x, y))
        loss.weights[1] *= 0.9
        loss.weights = [*loss.weights[:2], step / 10]
    assert len(graphs) == 1


def test_a_term_of_weight_0_is_not_computed(images):
    calls, loss = [], scheduled()
    loss.terms[2].register_forward_hook(lambda *_: calls.append(1))
    expected = torchiqa.loss({"l1": 1, "ssim": 0.5})(*images)
    assert (loss(*images), calls) == (expected, [])
    assert loss.last["gmsd"].isnan()
    loss.weights[2] = 1
    assert loss(*images) > expected and calls
    loss.weights = [0, 0, 0]
    loss(x := images[0].requires_grad_(), images[1]).backward()
    assert not x.grad.any()


def test_a_schedule_is_resumed():
    trained, fresh = (nn.ModuleDict({"loss": scheduled()}) for _ in range(2))
    assert not trained.state_dict()
    trained.loss.weights[2] = 0.1
    fresh.load_state_dict(trained.state_dict())
    for twin in (fresh, copy.deepcopy(trained), pickle.loads(pickle.dumps(trained))):
        assert twin.loss.weights == [1, 0.5, 0.1]
        assert list(twin.state_dict()) == [f"loss.weights.{name}" for name in TERMS]


def test_weights_are_resumed_by_name_even_if_back_at_their_start_or_tensors():
    trained = torchiqa.loss({"l1": 1, "ssim": 0.2, "tv": torch.tensor(0.0)})
    trained.weights[2].fill_(0.25)
    resumed = torchiqa.loss({"tv": (held := torch.tensor(0.0)), "ssim": 0, "l1": 1})
    resumed.load_state_dict(trained.state_dict())
    assert resumed.weights[1:] == [0.2, 1] and resumed.weights[0] is held and held == 0.25
    warmed = scheduled()
    warmed.weights[1] = 0
    warmed.weights[1] = 0.5
    assert warmed.state_dict()["weights.ssim"] == 0.5
    with pytest.raises(ValueError, match="finite"):
        warmed.weights[1] = torch.nan


def test_a_loss_judges_the_range_by_its_target(images):
    loss, (x, y) = torchiqa.loss("ssim") + 0.1 * torchiqa.loss("tv"), images
    with warnings.catch_warnings(action="error"):
        loss(3 * x, y)
    with pytest.warns(UserWarning, match="Set data_range"):
        loss(255 * x, 255 * y)


@pytest.mark.parametrize("role", ["mask", "weight"])
def test_masks_and_weights_compile(role, images):
    loss, given = torchiqa.loss("ssim", "pixels"), {role: torch.rand(2, 1, 24, 24) > 0.3}
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_same(compiled(*images, **given), loss(*images, **given))
