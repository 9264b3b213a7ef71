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


@pytest.mark.parametrize("mode", ["periodization", "symmetric"])
@pytest.mark.parametrize("wave", ["haar", "db2", "bior2.2", "rbio3.5", "sym5"])
def test_the_inverse_undoes_any_wavelet(wave, mode):
    x = torch.rand(1, 2, 37, 44, dtype=torch.float64)
    found = InverseDWT(wave, mode)(DWT(3, wave, mode)(x), (37, 44))
    torch.testing.assert_close(found, x, atol=1e-9, rtol=0)


@pytest.mark.parametrize("wavelet", ["pytorch-wavelets", "pytorch-wavelets.haar", "module"])
def test_the_gradient_through_pytorch_wavelets_is_right(wavelet):
    given = dwt_forward()
    x, y = torch.rand(2, 1, 1, 75, 90, dtype=torch.float64)
    ours = create("adm", wavelet="haar" if "haar" in wavelet else None).as_loss()
    theirs = create("adm", wavelet=given if wavelet == "module" else wavelet).as_loss()
    found = [torch.autograd.grad(loss(x.requires_grad_(), y), x)[0] for loss in (ours, theirs)]
    assert (found[0] - found[1]).norm() <= 1e-5 * found[0].norm()
    assert not theirs.state_dict()


def test_the_wavelet_reaches_the_parts_and_the_map(pair):
    x, y = (t[..., :64, 64:128] for t in pair)
    db2, haar, theirs = (create("adm", wavelet=w) for w in (None, "haar", "pytorch-wavelets.haar"))
    for method in ("decouple", "map"):
        usual, ours, other = (getattr(m, method)(x, y)[0] for m in (db2, haar, theirs))
        torch.testing.assert_close(ours, other, atol=1e-3, rtol=1e-3)
        assert (usual - ours).abs().max() > 0.01


def test_the_map_shows_where_detail_is_lost_and_added(pair8):
    photo = pair8[1][0]
    damaged = photo.clone()
    damaged[:, :64] = distortions.blur(photo, 3)[:, :64]
    damaged[:, 192:] = distortions.noise(photo, 25, np.random.default_rng(0))[:, 192:]
    lost, added, both = (
        create(name).map(damaged, photo).view(4, -1).mean(1) for name in ("dlm", "aim", "adm")
    )
    assert lost.argmax() == 0 and added.argmax() == 3
    assert min(both[0], both[3]) > 5 * max(both[1], both[2])
    assert not create("adm").map(photo, photo).any()


def test_a_mask_selects_the_damage(pair8):
    photo, mask = pair8[1][0], torch.zeros(256, 256)
    damaged = torch.cat([distortions.blur(photo, 2)[:, :128], photo[:, 128:]], 1)
    mask[:128] = 1
    dlm = create("dlm")
    assert dlm(damaged, photo, mask=1 - mask).item() == pytest.approx(1, abs=1e-3)
    assert dlm(damaged, photo, mask=mask) < dlm(damaged, photo) - 0.05
