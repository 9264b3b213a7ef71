"""Random formulas as text, inputs with edge values, and the comparison of both with torch."""

import itertools
import math

import torch
from hypothesis import strategies as st

import torchiqa
from torchiqa.core import filters

NUMBERS = ("0", "-0.0", "1", "-1", "2", "0.5", "0.1", "1e-40", "3e38", "inf", "nan")
BOUNDS = ("-inf", "-1", "0", "0.1", "1", "inf")

# Each of these is rounded once, as IEEE 754 says, so a formula of them has one right value.
UNARY = (
    *("-{}", "abs({})", "{}.sign()", "{}.relu()", "{}.square()", "{}**3", "{}**1", "{}.detach()"),
    *("{}.reciprocal()", "untracked(lambda: {} * 1)", "doubled({})", "{}[:, :1]", "{}[:, -1:]"),
    *("{}.sum(1, keepdim=True)", "{}.mean(1, keepdim=True)", "{}.split(1, 1)[0]"),
)
BINARY = (
    *("{} + {}", "{} - {}", "{} * {}", "{} / {}", "torch.cat([{}[:, :1], {}[:, -1:]], 1)"),
    # Adding 0 drops the sign of a zero, on which torch's own minimum and maximum vary.
    *("torch.minimum({}, {}) + 0", "{}.maximum({}) + 0"),
)
WITH_NUMBER = ("{} + {n}", "{n} - {}", "{n} * {}", "{} / {n}", "{n} / {}")
TESTS = ("{} < {}", "{} <= {}", "{} > {}", "{} >= {}", "{} == {}", "{} != {}")
CHOICES = ("torch.where({t}, {}, {})", "({t}) * {} - {}", "{}.masked_fill({t}, 2) * {}")
# Torch's versions of these and ours may differ in the last digits.
CURVES = (
    *("{}.exp()", "{}.log()", "{}.log1p()", "{}.expm1()", "{}.sigmoid()", "{}.sqrt()", "{}**0.5"),
    *("{}**4", "{}**7", "torch.atan2({}, y)", "torch.atan2(y, {})"),
)


def untracked(function):
    with torch.no_grad():
        return function()


def doubled(x):
    first = x * 1
    second = first
    second *= 2
    return first + second


def _filled(patterns, *parts, **named):
    def fill(pattern, parts, named):
        return f"({pattern.format(*parts, **named)})"

    return st.builds(
        fill, st.sampled_from(patterns), st.tuples(*parts), st.fixed_dictionaries(named)
    )


def _grown(part):
    test, bound = _filled(TESTS, part, part), st.sampled_from(BOUNDS)
    test |= _filled(("{} & {}", "{} | ~{}", "{} ^ {}"), test, test)
    return st.one_of(
        _filled(UNARY, part),
        _filled(BINARY, part, part),
        _filled(WITH_NUMBER, part, n=st.sampled_from(NUMBERS)),
        _filled(("{}.clamp({}, {})", "{}.clamp(min={})", "{}.clamp_max({})"), part, bound, bound),
        _filled(CHOICES, part, part, t=test),
    )


def _exact(depth):
    leaf = st.sampled_from("xy")
    return _grown(leaf | _exact(depth - 1)) if depth else leaf


EXACT = _filled(("{} * 1",), _exact(3))
CURVED = _filled(CURVES, _exact(2))


@st.composite
def filtered(draw):
    """With filters between two smooth parts."""
    padding = draw(st.sampled_from(filters.PADDINGS[1:]))
    smooth = ("{} * {}", "{} - {}", "{}.sigmoid() * {}.detach()", "{}[:, :1] + {}.expm1()")
    leaf = st.sampled_from("xy")
    taps = st.lists(st.sampled_from([0.0, 1.0, -0.5]), min_size=1, max_size=4).map(tuple)
    stencil = st.builds(lambda *both: f"filters.separable{both}", taps, taps)
    window = _filled(
        (f"filters.correlate({{}}, {{}}, '{padding}')",),
        leaf | _filled(smooth, leaf, leaf),
        stencil,
    )
    return draw(_filled(smooth, _filled(smooth, window, window | leaf), window | leaf))


def formula_of(text):
    scope = {"inf": math.inf, "nan": math.nan, "torch": torch, "filters": filters}
    return eval(f"lambda x, y: {text}", scope | {"untracked": untracked, "doubled": doubled})


def edges(dtype):
    """Two images of two channels, in which every pair of edge values meets."""
    info = torch.finfo(dtype)
    ends = [math.log(info.max), math.log(info.tiny), math.log(info.tiny) + math.log(info.eps)]
    sizes = [0, info.tiny * info.eps, info.tiny / 8, info.tiny, 1e-20, info.eps / 4, 0.01, 0.1, 0.5]
    sizes += [1 - info.eps, 1, 3, 17, 81, 100, 1e20, info.max, math.inf]
    sizes += [abs(end) + step for end in ends for step in (-0.9, 0.9)]
    values = [math.nan, *sizes, *(-float(size) for size in sizes)]
    x, y = torch.tensor([*itertools.product(values, values)], dtype=dtype).T
    shape = 1, 2, len(values), len(values)
    return torch.stack([x, y.roll(7)]).view(shape), torch.stack([y, x.flip(0)]).view(shape)


def outcome(formula, inputs, **options):
    """The value, and each input's gradient or ``None``."""
    leaves = [t.detach().requires_grad_() for t in inputs]
    out = formula(*leaves, **options)
    if not out.requires_grad:
        return out, [None] * len(leaves)
    upstream = torch.rand(out.shape, generator=torch.Generator().manual_seed(1)).to(out) + 0.5
    return out, torch.autograd.grad(out, leaves, upstream, allow_unused=True)


def compare(text, dtype, exact):
    """The compiled formula against torch, on the edge values."""
    formula, inputs, info = formula_of(text), edges(dtype), torch.finfo(dtype)
    expected, expected_gradients = outcome(formula, inputs)
    found, gradients = outcome(torchiqa.fused(formula), inputs)
    rtol, atol = (0, 0) if exact else (16 * info.eps, 4 * info.tiny * info.eps)
    torch.testing.assert_close(found, expected, rtol=rtol, atol=atol, equal_nan=True)
    zeros = (expected == 0) & (found == 0)
    assert torch.equal(found.signbit()[zeros], expected.signbit()[zeros])
    assert found.requires_grad == expected.requires_grad
    assert not found.requires_grad or "Fused" in found.grad_fn.name()
    for ours, theirs in zip(gradients, expected_gradients, strict=True):
        assert (ours is None) == (theirs is None)
        if theirs is not None:
            # The parts of a gradient are added in another order, which may turn ∞ into NaN.
            finite = theirs.isfinite()
            assert torch.equal(ours.isfinite(), finite)
            margin = 256 * info.eps
            torch.testing.assert_close(ours[finite], theirs[finite], rtol=margin, atol=margin)
