"""``torchiqa.fused`` gives what the formula gives in plain torch, compiled or not."""

import random
import types
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch.utils.checkpoint import checkpoint

import torchiqa
from tests.kernel_cases import is_fused
from tests.kernels.random_formulas import doubled, outcome, untracked
from torchiqa.core import filters, safe
from torchiqa.kernels.user import operations, running

BOX = filters.separable(filters.box(3))
GAINS = torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)
MAY_BE_PLAIN = pytest.mark.filterwarnings("ignore:.*cannot compile")
inner = torchiqa.fused(lambda x: x.square())


@pytest.fixture
def xy():
    return list(torch.rand(2, 2, 3, 5, 19))


def assert_as_torch(fast, formula, inputs, **options):
    """Twice, since the first call is checked and later ones are not. Gives the last result."""
    for _ in range(2):
        torch.manual_seed(1)
        expected = outcome(formula, [t.clone() for t in inputs], **options)
        torch.manual_seed(1)
        found = outcome(fast, [t.clone() for t in inputs], **options)
        torch.testing.assert_close(found, expected, equal_nan=True)
    return found[0]


def weighted(x, y):
    with torch.no_grad():
        weight = (x - y).abs()
    return weight * (x - y) ** 2


def accumulated(x, y):
    total = x.detach() * 0
    for term in (x, y):
        total += term.square()
    return total.sqrt_() * 2


COMPILED = {
    "no_grad": weighted,
    "an alias": lambda x, y: doubled(x - y),
    "in place": accumulated,
    "booleans": lambda x, y: (x > y) * x + (x < 0.5).float() * (y > x).to(y.dtype),
    "the batch": lambda x, y: x * y if x.shape[0] == 2 else x - y,
    "a size": lambda x, y: x / (x - y).shape[-1] / len(y * 2),
    "a type": lambda x, y: x * 2 if torch.is_tensor(x * y) and (x * y).is_cpu else y * 2,
    "requires_grad": lambda x, y: safe.sqrt(x - y) * (x.detach() * 2).requires_grad,
    "a captured tensor": lambda x, y: x * GAINS.log() - y,
    "an unused input": lambda x, y: x * 2,
    "a detached input": lambda x, y: x * y.detach() * (y > 0.5),
    "another formula": lambda x, y: inner(x) - filters.difference(x, y),
    "a filter, untracked": lambda x, y: untracked(lambda: filters.correlate(x, BOX, "zeros")) * x,
    "an unused filter": lambda x, y: (filters.correlate(x, BOX, "zeros"), x * y)[1],
    "keywords": lambda x, y: torch.clamp(F.relu(x - y), max=0.3).sum(dim=1, keepdim=True),
}


@pytest.mark.parametrize("name", COMPILED)
def test_what_is_compiled(name, xy):
    assert is_fused(assert_as_torch(torchiqa.fused(COMPILED[name]), COMPILED[name], xy).grad_fn)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x)
    backward = staticmethod(lambda ctx, g: -g)


class Steeper(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * 2

    backward = staticmethod(lambda ctx, g: g * ctx.saved_tensors[0])


class Rounded(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.round())
    backward = staticmethod(lambda ctx, g: g)


def through_a_view(x, y):
    d = x - y
    red = d[:, :1]
    red *= 3
    return d * red


def under_a_view(x, y):
    d = x - y
    same = d.detach()
    d += 1
    return d * same


def assigned(x, y):
    d = x - y
    d += 1
    d[d < 1] = 0
    return d


def hooked(x, y):
    d = x - y
    d.register_hook(lambda g: g.clamp(max=0.1))
    return d * 2


def inferred(x, y):
    d = x - y
    with torch.inference_mode():
        weight = d.abs().amax()
    return d + weight


def forgiving(x, y):
    d = x - y
    try:
        return d * untracked(d.cos)
    except BaseException:
        return d


PLAIN = {
    "through a view": through_a_view,
    "under a view": under_a_view,
    "assigned": assigned,
    "hooked": hooked,
    "inference mode": inferred,
    "except": forgiving,
    "a value": lambda x, y: x * 2 if (x - y).abs().mean() > 0.1 else y * 2,
    "an item": lambda x, y: (x - y) * (x * y).max().item(),
    "numpy": lambda x, y: x * float((x - y).detach().numpy().max()),
    "untracked and unknown": lambda x, y: (d := x - y) / untracked(d.max),
    "random": lambda x, y: (x - y) * torch.rand_like(x) + torch.rand(()),
    "dropout": lambda x, y: F.dropout(x - y),
    "integers": lambda x, y: (x > y).sum(1, keepdim=True) * x + (y * 9).long(),
    "a sum of booleans": lambda x, y: ((x > y) + (x > 0.5)) * x,
    "half inside": lambda x, y: (x - y).half().float(),
    "alpha": lambda x, y: torch.add(x, y, alpha=2) * 1,
    "floor division": lambda x, y: torch.div(x * 9, y, rounding_mode="floor") + y,
    "powers": lambda x, y: (x + 1) ** y + 2**x + x**0 + x**-1.5,
    "a bound in a tensor": lambda x, y: x.clamp(min=y),
    "a huge number": lambda x, y: x * 1e300 + y,
    "unequal parts": lambda x, y: (x * y).split([1, 2], 1)[1] * 2,
    "a view": lambda x, y: (x - y)[:, 1:],
    "reversed": lambda x, y: Reversed.apply(x - y) * 2,
    "reversed, of an argument": lambda x, y: Reversed.apply(x) * y,
    "steeper": lambda x, y: Steeper.apply(x - y),
    "steeper, of an argument": lambda x, y: Steeper.apply(x) * y,
    "rounded": lambda x, y: Rounded.apply(x * 9) * y,
    "a checkpoint": lambda x, y: (x * y).exp() * checkpoint(torch.cos, x, use_reentrant=False),
    "torch.compile": lambda x, y: torch.compile(torch.cos, backend="eager")(x - y) * 2,
    "vmap": lambda x, y: torch.vmap(torch.square)(x - y),
    "vmap of an argument": lambda x, y: (x - y) * torch.vmap(torch.square)(x),
    "a metric": lambda x, y: (x - y) * torchiqa.create("mse")(x * 1, y.detach()).view(-1, 1, 1, 1),
    "many channels": lambda x, y: torch.cat([x * y] * 90, 1),
}


@pytest.mark.parametrize("name", PLAIN)
def test_what_runs_as_plain_torch(name, xy):
    with pytest.warns(UserWarning, match="cannot compile"):
        assert_as_torch(torchiqa.fused(PLAIN[name]), PLAIN[name], xy)


@MAY_BE_PLAIN
@pytest.mark.parametrize(
    "dtypes",
    [
        *((dtype, dtype) for dtype in (torch.half, torch.bfloat16, torch.uint8, torch.complex64)),
        *((torch.float32, dtype) for dtype in (torch.float64, torch.int64, torch.bool)),
    ],
)
def test_other_dtypes(dtypes, xy):
    x, y = ((t * 200).to(dtype) for t, dtype in zip(xy, dtypes, strict=True))
    assert torch.equal(torchiqa.fused(lambda x, y: x * 3 + y)(x, y), x * 3 + y)


@MAY_BE_PLAIN
@pytest.mark.parametrize("summed", [False, True])
def test_shapes_that_broadcast(summed):
    def formula(x, y, summed=False):
        x * y
        out = y * 2 if y.shape[-1:] == (2,) else x * y + 1
        return out.flatten(2).sum(2) if summed else out

    fast = torchiqa.fused(formula)
    for shape in [(), (2,), (4, 1), (3, 1, 1), (2, 1, 1, 1), (1, 1, 1, 2), (5, 2, 3, 4, 2)]:
        if shape != (2,) or not summed:
            assert_as_torch(
                fast, formula, [torch.rand(2, 3, 4, 2), torch.rand(shape)], summed=summed
            )
    assert_as_torch(fast, formula, [torch.rand(0, 3, 4, 5)] * 2, summed=summed)


def test_numbers_and_tensors_may_come_in_any_way(xy):
    def formula(gain, images, *, shift):
        return images[0] * gain + images[1] * shift

    fast, x = torchiqa.fused(formula), xy[0].requires_grad_()
    for gain, shift in ((2, 0.5), (3, torch.tensor(0.1)), (0.0, -0.0), (-0.0, -0.0)):
        found, expected = (f(gain, xy, shift=shift) for f in (fast, formula))
        assert is_fused(found.grad_fn)
        assert torch.equal(1 / found, 1 / expected)
    assert torch.autograd.grad(fast(2, [x, x], shift=3).sum(), x)[0].eq(5).all()


def test_what_a_formula_reads_may_change_between_calls(xy):
    class Loss(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain, self.weight = 2.0, torch.nn.Parameter(torch.tensor(0.5))

        def plain(self, x, y):
            d = (x - y) * self.gain * self.weight
            return d.square() if self.training else d.abs()

        forward = torchiqa.fused(plain)

    loss = Loss()
    for change in (lambda: setattr(loss, "gain", 3), loss.eval, lambda: loss.weight.data.mul_(7)):
        loss(*xy)
        change()
        assert is_fused(assert_as_torch(loss, loss.plain, xy).grad_fn)
        slopes = (torch.autograd.grad(f(*xy).sum(), loss.weight) for f in (loss, loss.plain))
        torch.testing.assert_close(*slopes)


def test_gradients_of_any_order_use_the_numbers_of_their_own_call(xy):
    state, x = types.SimpleNamespace(gain=2.0), xy[0].requires_grad_()
    out = torchiqa.fused(lambda x: state.gain * x**3 * untracked(lambda: x * 1))(x)
    state.gain = 5.0
    (first,) = torch.autograd.grad(out.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    torch.testing.assert_close((first, second), (6 * x**3, 12 * x**2))


def test_a_number_that_keeps_changing_stops_compiling(xy, monkeypatch):
    monkeypatch.setattr(running, "MOST_TRACES", 2)
    draws, same = random.Random(0), random.Random(0)
    fast = torchiqa.fused(lambda x: x * draws.random())
    with pytest.warns(UserWarning, match="keep changing"):
        found = [fast(xy[0]) for _ in range(4)]
    torch.testing.assert_close(found, [xy[0] * same.random() for _ in range(4)])


@MAY_BE_PLAIN
def test_side_effects_happen_once_and_kept_tensors_are_real(xy):
    calls, kept, (x, y) = [], [], xy

    @torchiqa.fused
    def formula(x, keep):
        calls.append(keep)
        d = x - y
        out = d.square()
        kept.extend({"part": [d], "result": [out]}.get(keep, []))
        return out

    x.requires_grad_()
    assert is_fused(formula(x, None).grad_fn)
    out = formula(x, "part")
    torch.testing.assert_close(torch.autograd.grad(out.sum(), kept[0])[0], 2 * (x - y))
    assert formula(x, "result") is kept[1]
    assert torch.equal(kept[1], (x - y).square())
    assert calls == [None, "part", "result"]


@MAY_BE_PLAIN
def test_arguments_change_in_place_in_their_turn(xy):
    x, before = xy[0], xy[0].clone()
    assert torch.equal(torchiqa.fused(lambda x: x * 2 + x.add_(1))(x), before * 2 + (before + 1))
    assert torch.equal(x, before + 1)
    assert torchiqa.fused(lambda x: x.float())(x) is x


@MAY_BE_PLAIN
def test_several_results(xy):
    fast, (x, y) = torchiqa.fused(lambda x, y: (x + y, {"more": x > y})), xy
    torch.testing.assert_close(fast(x, y), (x + y, {"more": x > y}))
    with pytest.raises(TypeError, match="returns one"):
        fast(x, y, summed=True)


@MAY_BE_PLAIN
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_gradients_off_outside(mode, xy):
    x, y = xy[0].requires_grad_(), xy[1]
    for formula in (weighted, accumulated, assigned, torch.enable_grad()(lambda x, y: x * y)):
        with mode():
            found, expected = torchiqa.fused(formula)(x, y * 1), formula(x, y * 1)
        torch.testing.assert_close(found, expected)
        assert found.requires_grad == expected.requires_grad


@MAY_BE_PLAIN
@pytest.mark.parametrize("formula", [weighted, assigned, PLAIN["rounded"], PLAIN["powers"]])
def test_under_an_activation_checkpoint(formula, xy):
    fast = torchiqa.fused(formula)
    assert_as_torch(lambda *xy: checkpoint(fast, *xy, use_reentrant=False), formula, xy)


def test_a_formulas_own_error_is_raised_and_forgotten(xy):
    @torchiqa.fused
    def formula(x, gains):
        return x * 2 * gains["first"]

    with pytest.raises(KeyError, match="first"):
        formula(xy[0], {})
    assert is_fused(formula(xy[0].requires_grad_(), {"first": 2}).grad_fn)


def test_the_check_leaves_no_mark(xy):
    x, seen, state = xy[0].requires_grad_(), [], torch.get_rng_state()
    x.register_hook(seen.append)
    fast = torchiqa.fused(lambda x: x.exp() / 3)
    assert torch.equal(fast(x), fast(x))
    assert (x.grad, seen) == (None, [])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("what", "fault", "level"),
    [
        ("value", lambda x: x.exp().masked_fill(x > 5, 0), 6.0),  # Only the real inputs show it.
        ("value", lambda x: x + 1, 0.0),  # The real inputs hide it.
        ("gradient", lambda x: x.exp().detach() + x * 0, 1.0),
    ],
)
def test_the_check_finds_a_fault_in_the_compiler(what, fault, level, monkeypatch):
    monkeypatch.setitem(operations.MEANINGS, torch.exp, fault)

    def formula(x):
        return torch.exp(x) + (level + 0.123)  # No other test has compiled these calls.

    with pytest.warns(UserWarning, match=f"compiled {what} differs"):
        assert_as_torch(torchiqa.fused(formula), formula, [torch.full((1, 1, 8, 8), level)])


def test_rounding_does_not_fail_the_check(pair):
    def spread(x, y):
        mean, square = (filters.correlate(t, BOX, "reflect") for t in (x - y, (x - y) ** 2))
        return ((square - mean**2).relu() + 1e-6).sqrt()

    for x in pair:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert is_fused(torchiqa.fused(spread)(x.clone().requires_grad_(), pair[1]).grad_fn)
