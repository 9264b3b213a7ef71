"""The terms that people write by hand, beside closed forms and those lines of torch."""

import pytest
import torch
import torch.nn.functional as F

import torchiqa
from tests.harness import assert_same
from torchiqa import create


def assert_same_loss(ours, theirs, x, y):
    x = x.clone().requires_grad_()
    found, expected = ours(x, y), theirs(x, y)
    assert_same(found, expected, 1e-9)
    assert_same(*(torch.autograd.grad(value, x)[0] for value in (found, expected)), 1e-9)


@pytest.fixture
def images():
    return torch.rand(2, 2, 3, 24, 34, dtype=torch.float64)


@pytest.mark.parametrize("delta", [0.05, 0.3, 1])
def test_huber_is_torchs(delta, images):
    loss = create("huber", delta=delta).as_loss()
    assert_same_loss(loss, lambda x, y: F.huber_loss(x, y, delta=delta), *images)


def test_fft_of_a_wave_and_of_a_point(images):
    wave = torch.cos(torch.arange(32) * torch.pi / 4).expand(1, 1, 16, 32) * 0.2
    assert_same(create("fft")(wave + 0.5, wave * 0 + 0.5), torch.tensor([0.1]))
    point = torch.zeros(16, 64).index_put_((torch.tensor(0),) * 2, torch.tensor(0.8))
    assert_same(create("fft:norm=ortho")(point, point * 0), torch.tensor([0.4 / 32]))
    spectrum = lambda t: torch.view_as_real(torch.fft.fft2(t))  # noqa: E731
    by_hand = lambda x, y: F.l1_loss(spectrum(x), spectrum(y))  # noqa: E731
    assert_same(create("fft").as_loss()(*images), by_hand(*images), 1e-9)


def test_laplacian_splits_a_checkerboard_from_a_shift():
    """The filter removes a checkerboard wholly, which so stays in the first band."""
    checks = (torch.arange(32) + torch.arange(32)[:, None]) % 2 * 2 - 1
    grey = torch.full((32, 32), 0.5)
    assert_same(create("laplacian")(grey + 0.1 * checks - 0.03, grey), torch.tensor([0.13]))


def test_flicker_is_the_error_of_the_differences():
    x, y = torch.rand(2, 2, 4, 3, 8, 9, dtype=torch.float64)
    loss = create("flicker").as_loss()
    assert_same_loss(loss, lambda x, y: F.l1_loss(x.diff(dim=1), y.diff(dim=1)), x, y)
    assert loss(y + x[:, :1] / 4, y) < 1e-12
    mask = torch.arange(9).expand(8, 9) < 5
    assert_same(loss(x.where(mask, torch.nan), y, mask), loss(x[..., :5], y[..., :5]))
    both = torchiqa.loss({"l1": 1, "flicker": 2}, video=True)
    assert_same(both(x, y), F.l1_loss(x, y) + 2 * loss(x, y))
    padded = (torch.arange(4) < 3).view(1, 4, 1, 1, 1).expand(2, 4, 1, 8, 9)
    assert_same(loss(x, y, padded), loss(x[:, :3], y[:, :3]))
    assert_same(loss(x, y, mask.expand(2, 1, 1, 8, 9)), loss(x, y, mask))
    assert torchiqa.loss("flicker")(x, y) > 0
    with pytest.raises(ValueError, match="two frames or more"):
        loss(x[:, :1], y[:, :1])


@pytest.mark.filterwarnings("error")
def test_errors_in_the_images_own_units_need_no_range(images):
    x, y = 80 * images
    for span in (None, 80, y.amax((1, 2, 3))):
        assert_same(create("huber:delta=1")(x, y, data_range=span).mean(), F.huber_loss(x, y))
    assert_same(create("mse")(x, y).mean(), F.mse_loss(x, y))
    torchiqa.loss(dict.fromkeys(("l1", "fft", "laplacian", "tv"), 1))(x, y)
    with pytest.warns(UserWarning, match="psnr got values"):
        torchiqa.loss({"fft": 1, "l1": 1, "psnr": 1})(x, y)
