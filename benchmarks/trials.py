"""Short checks of a loss, for ``benchmarks.recipes`` and the tests."""

import functools

import skimage.data
import torch
import torch.nn.functional as F
from torch import nn

import torchiqa

LEAST_DECIBELS, PIXEL_STEPS = 30, 300


def _tensor(array):
    return torch.from_numpy(array.copy()).permute(2, 0, 1) / 255


@functools.cache
def photographs():
    """Four to train on, and a batch of two that are held out."""
    data = skimage.data
    seen = data.astronaut(), data.rocket(), data.stereo_motorcycle()[0], data.immunohistochemistry()
    unseen = data.coffee()[72:328, 172:428], data.chelsea()[22:278, 100:356]
    return [_tensor(photo) for photo in seen], torch.stack([_tensor(photo) for photo in unseen])


def portrait(side):
    return photographs()[0][0][None, :, 50 : 50 + side, 175 : 175 + side]


def psnr(x, y):
    return torchiqa.functional.psnr(x, y).mean().item()


def gradient_ratio(loss, noise=0.05):
    """The length of its gradient over L1's, on a photograph that no recipe was scaled on."""
    y = portrait(256)
    x = y + noise * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    x = x.clamp(0, 1).requires_grad_()
    ours, plain = (torch.autograd.grad(f(x, y), x)[0].norm() for f in (loss, F.l1_loss))
    return (ours / plain).item()


def _minimise(parameters, rate, steps, step):
    optimiser = torch.optim.Adam(parameters, rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        step().backward()
        optimiser.step()
        schedule.step()


def from_noise(loss, target, seed):
    """The pixels that Adam finds, from uniform noise."""
    x = torch.rand(target.shape, generator=torch.Generator().manual_seed(seed)).requires_grad_()

    def step():
        x.detach().clamp_(0, 1)
        return loss(x, target)

    _minimise([x], 0.05, PIXEL_STEPS, step)
    return x.detach().clamp(0, 1)


def autoencoded(loss, side, seed, steps):
    """The held-out photographs, through a four-layer net that keeps one number in six."""
    torch.manual_seed(seed)
    net = nn.Sequential(
        *(nn.Conv2d(3, 32, 8, 4, 2), nn.LeakyReLU(0.2), nn.Conv2d(32, 8, 1)),
        *(nn.Conv2d(8, 32, 3, 1, 1), nn.LeakyReLU(0.2), nn.Conv2d(32, 48, 3, 1, 1)),
        nn.PixelShuffle(4),
    )
    seen, unseen = photographs()
    crops = torch.Generator().manual_seed(seed)  # Every loss meets the same ones.

    def crop():
        photo = seen[torch.randint(len(seen), (), generator=crops)]
        top, left = (torch.randint(n - side, (), generator=crops) for n in photo.shape[1:])
        return photo[:, top : top + side, left : left + side]

    def step():
        y = torch.stack([crop() for _ in range(2)])
        return loss(net(y - 0.5) + 0.5, y)

    _minimise(net.parameters(), 2e-3, steps, step)
    with torch.no_grad():
        return (net(unseen - 0.5) + 0.5).clamp(0, 1)
