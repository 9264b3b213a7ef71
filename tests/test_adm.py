"""The wavelet, and the claims of Li, Zhang, Ma and Ngan (2011)."""

import importlib.util
import sys
from unittest import mock

import numpy as np
import pytest
import pywt
import torch

from torchiqa import create
from torchiqa.io import distortions
from torchiqa.transforms.wavelet import DWT, InverseDWT

SIZES = [(32, 48), (37, 45), (33, 64)]


def dwt_forward():
    if importlib.util.find_spec("pytorch_wavelets") is None:
        pytest.skip("pytorch-wavelets is not installed")
    # It imports pkg_resources, which setuptools no longer has, for a transform not used here.
    sys.modules.setdefault("pkg_resources", mock.Mock())
    try:
        from pytorch_wavelets import DWTForward
    finally:
        if isinstance(sys.modules["pkg_resources"], mock.Mock):
            del sys.modules["pkg_resources"]
    return DWTForward(4, "db2", "periodization")


@pytest.mark.parametrize(("wave", "mode"), [("db2", "periodization"), ("db9", "symmetric")])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.filterwarnings("ignore:Level value")
def test_the_wavelet_is_that_of_pywavelets(size, wave, mode):
    x = torch.rand(1, 1, *size, dtype=torch.float64)
    low, details = DWT(4, wave, mode)(x)
    theirs, *levels = pywt.wavedec2(x[0, 0].numpy(), wave, mode, 4)
    np.testing.assert_allclose(low[0, 0], theirs, atol=1e-11)
    for ours, bands in zip(details, levels[::-1], strict=True):
        np.testing.assert_allclose(ours[0, 0], bands, atol=1e-11)


@pytest.mark.parametrize("size", SIZES)
def test_the_wavelet_is_that_of_pytorch_wavelets_and_inverts(size):
    x = torch.rand(2, 3, *size)
    torch.testing.assert_close(DWT()(x), dwt_forward()(x))
    torch.testing.assert_close(
        InverseDWT()(DWT()(x.double()), size), x.double(), atol=1e-12, rtol=0
    )


def test_the_wavelet_passes_gradcheck():
    x = torch.rand(1, 1, 7, 10, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: tuple(DWT(2)(t)[1]), x)
    assert torch.autograd.gradcheck(lambda t: InverseDWT()(DWT(2)(t)), x)


def test_adm_takes_another_wavelet_module(pair):
    torch.testing.assert_close(
        create("adm", wavelet=dwt_forward())(*pair), create("adm")(*pair), atol=1e-3, rtol=0
    )


def test_blur_loses_detail_and_noise_adds(pair8):
    photo = pair8[1][0]
    blurred, noisy = (
        distortions.blur(photo, 2),
        distortions.noise(photo, 15, np.random.default_rng(0)),
    )
    grey = create("adm").decouple(photo, photo)[0]
    shares = []
    for image in (blurred, noisy):
        restored, additive = create("adm").decouple(image, photo)
        torch.testing.assert_close(restored + additive, create("adm").decouple(image, image)[0])
        lost, added = (restored - grey).square().sum(), additive.square().sum()
        shares.append(lost / (lost + added))
    assert shares[0] > 0.9
    assert shares[1] < 0.3


@pytest.mark.parametrize("gain", [0.5, 0.9, 1.3])
def test_a_contrast_gain_is_no_impairment(gain):
    reference = torch.rand(1, 1, 96, 80, dtype=torch.float64) / 2
    assert create("aim")(reference * gain, reference).item() == 0
    assert create("dlm")(reference * gain, reference).item() == pytest.approx(gain)
    assert (create("aim:angle_rule=false")(reference * gain, reference).item() > 0) == (gain > 1)


def test_each_option_changes_the_score(pair):
    options = ("", "distance=6", "masking=reference", "decoupling=false", "angle_rule=false")
    assert len({create(f"adm:{option}")(*pair).item() for option in options}) == len(options)
    assert not create("adm:decoupling=false").higher_is_better
