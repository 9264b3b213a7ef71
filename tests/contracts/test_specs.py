"""Specs, outside metrics and the errors for bad options and inputs."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchiqa
from torchiqa import create, maps, pooling


@pytest.mark.parametrize(
    ("typed", "spec"),
    [
        ("MS-SSIM", "ms_ssim"),
        ("ssim:window=11,backend=portable", "ssim"),
        ("GMS+DD: Alpha=0.25", "gms+dd:alpha=0.25"),
        ("ssim:data-range=(-1, 1)", "ssim:data_range=(-1,1)"),
        ("ssim:preset=paper,downsample=1", "ssim:preset=paper,downsample=1"),
        ("qac:model=builtin", "qac:model=builtin"),
    ],
)
def test_a_spec_has_one_spelling(typed, spec):
    assert create(typed).spec == spec


@given(
    st.floats(0, 1),
    st.integers(0, 9),
    st.sampled_from(["luma", "luma8", "y601"]),
    st.floats(1e-6, 1e9),
)
def test_a_spec_rebuilds_its_metric(alpha, crop, color, peak):
    metric = torchiqa.Pooled(
        maps.GMS(color=color, data_range=peak), pooling.DoubleDeviation(alpha), crop_border=crop
    )
    assert create(metric.spec).options() == metric.options()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("ssmi", "Did you mean ssim"),
        ("ssim:windw=7", "Did you mean window"),
        ("gms+ddd", "Did you mean dd"),
        ("gms", "Add a pooling"),
        ("ssim:window=8", "must be odd"),
        ("ssim:window", "key=value"),
        ("gms+dd:alpha=2", "between 0 and 1"),
        ("ssim:data_range=(1,0)", "low < high"),
        ("gmsd:preset=skimage", "Unknown preset"),
        ("se+add", "meaningless"),
        ("piqe+iw", "has none"),
        ("fsim:volume=true", "volume=True is for"),
        ("no_such_package:Name", "Cannot load"),
    ],
)
def test_a_bad_spec_is_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        create(spec)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((torch.rand(1, 3, 16, 16),), "needs a reference"),
        ((torch.rand(1, 3, 16, 16), torch.rand(2, 3, 16, 16)), "order is"),
        ((torch.rand(16, 16).numpy(),) * 2, "from_numpy"),
        ((torch.ones(16, 16, dtype=torch.int64),) * 2, "no standard range"),
        ((torch.rand(1, 2, 3, 16, 16),) * 2, "video=True"),
    ],
)
def test_bad_inputs_are_explained(inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        create("ssim")(*inputs)


def test_a_wrapped_function_gets_the_options_and_a_loss(pair8):
    def closeness(x, y):
        return 1 - (x - y).square().mean()

    wrapped = torchiqa.wrap(closeness, higher_is_better=True, color="y601", crop_border=3)
    batch = torch.cat(pair8)
    expected = create("mse:color=y601,crop_border=3")(batch / 255, pair8[1] / 255)
    torch.testing.assert_close(1 - wrapped(batch, pair8[1]), expected, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        wrapped.as_loss("none")(batch, pair8[1]), expected, atol=1e-6, rtol=0
    )


def test_an_outside_metric_needs_a_direction(pair):
    with pytest.raises(ValueError, match="which way"):
        create("torch.nn:L1Loss")
    metric = create("torch.nn:L1Loss:higher_is_better=false")
    assert create(metric.spec)(*pair).item() == pytest.approx(
        (pair[0] - pair[1]).abs().mean().item()
    )
