"""Three small training tasks: a denoiser, ×4 super-resolution, and a codec at a matched rate.

For each seed, one network is trained from cold on the mean of L1 and RMSE. Every loss then trains a
copy of it further, on the same crops with the same noise, so that the losses alone differ.
"""

import functools
import math
from typing import NamedTuple

import skimage.data
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.rated import DATABASES
from torchiqa import read_image

CROP, BATCH, SIDE = 64, 4, 384
"""The side and the number of a step's crops, and the side of the held-out pictures."""
FIRST_STEPS, STEPS, COLD_STEPS, RATE = 1500, 400, 1300, 2e-3
NOISE = 10 / 255
BITS = 0.5
"""The codec's bits for each pixel."""


class Photographs(NamedTuple):
    seen: list
    unseen: torch.Tensor


def _centre(photo):
    top, left = ((side - SIDE) // 2 for side in photo.shape[1:])
    return photo[:, top : top + SIDE, left : left + SIDE]


def _read(folder, names):
    return [read_image(DATABASES / folder / f"{name}.png") / 255 for name in names.split()]


@functools.cache
def photographs(purpose):
    """Those for ``tuning`` are all Kodak's, and those for the ``report`` are none of them."""
    if purpose == "tuning":
        found = _read("tid2013/reference_images", " ".join(f"I{k:02}" for k in range(1, 25)))
        held = (2, 3, 7, 22)
        seen, unseen = [x for k, x in enumerate(found) if k not in held], [found[k] for k in held]
    else:
        data = skimage.data
        arrays = data.astronaut(), data.stereo_motorcycle()[0], data.rocket()
        unseen = [torch.from_numpy(array.copy()).permute(2, 0, 1) / 255 for array in arrays]
        unseen += _read("csiq/src_imgs", "child_swimming fisher geckos")
        seen = _read("csiq/src_imgs", "aerial_city snow_leaves sunsetcolor swarm")
        seen += _read(
            "live/refimgs",
            "building2 carnivaldolls cemetry churchandcapitol coinsinfountain dancers "
            "flowersonih35 manfishing monarch studentsculpture",
        )
    return Photographs(seen, torch.stack([_centre(photo) for photo in unseen]))


def _layers(*widths):
    layers = []
    for before, after in zip(widths, widths[1:], strict=False):  # noqa: RUF007
        layers += [nn.Conv2d(before, after, 3, 1, 1), nn.LeakyReLU(0.1)]
    return layers[:-1]


class Task(nn.Module):
    """It takes clean images, damages them, and gives what it restores."""

    def penalty(self):
        """What the last call adds to the loss."""
        return 0

    def held_out(self, clean):
        return self(clean)


class Denoiser(Task):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.PixelUnshuffle(2), *_layers(12, 24, 24, 12), nn.PixelShuffle(2))

    def forward(self, clean):
        noisy = clean + NOISE * torch.randn_like(clean)
        return noisy + self.net(4 * noisy - 2) / 16


class Enlarger(Task):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(*_layers(3, 32, 32, 32, 48), nn.PixelShuffle(4))

    def forward(self, clean):
        small = F.interpolate(clean, scale_factor=1 / 4, mode="bicubic", antialias=True)
        return F.interpolate(small, scale_factor=4, mode="bilinear") + self.net(4 * small - 2) / 4


class Codec(Task):
    """The price of a bit follows the rate, so that each loss ends near ``BITS``.

    On the held-out pictures, the quantiser's step is then set to give exactly that rate. It starts
    as a cosine transform, for a run this short would not find one.
    """

    def __init__(self):
        super().__init__()
        self.encode = nn.Conv2d(3, 40, 12, 8, 2, bias=False, padding_mode="replicate")
        self.decode = nn.Sequential(nn.Conv2d(40, 192, 3, 1, 1), nn.PixelShuffle(8))
        self.refine = nn.Sequential(*_layers(40, 24, 40))
        self.spread = nn.Parameter((4 / torch.arange(1, 41)).log().view(-1, 1, 1) / 4)
        self.register_buffer("price", torch.tensor(0.02))
        basis = 4 * _cosines(40)
        self.encode.weight.data = F.pad(basis, (2,) * 4)
        self.decode[0].weight.data = F.pad(basis.flatten(1).T[..., None, None], (1,) * 4)

    def _decoded(self, code):
        return self.decode(code + self.refine(code)) / 16 + 0.5

    def _code(self, clean):
        return self.encode(clean - 0.5)

    def forward(self, clean):
        code, spread = self._code(clean), (4 * self.spread).exp()
        noisy, symbols = code + torch.rand_like(code) - 0.5, code.detach().round()
        self.bits = _expected_bits(noisy, spread) / clean[:, 0].numel()
        self.price = self.price * (_rate(symbols) / BITS) ** 0.02
        return self._decoded(code + (symbols - code.detach()))

    def penalty(self):
        return self.price * self.bits

    def held_out(self, clean):
        code, low, high = self._code(clean), 1 / 8, 8
        for _ in range(14):
            step = math.sqrt(low * high)
            low, high = (step, high) if _rate((code / step).round()) > BITS else (low, step)
        return self._decoded((code / step).round() * step)


def _cosines(count):
    """The lowest patterns of an 8×8 block's cosine transform, most of them grey."""

    def waves(n):
        found = (torch.arange(n)[:, None] * (torch.arange(n) + 0.5) * math.pi / n).cos()
        return F.normalize(found, dim=1)

    patterns = torch.einsum("ac,ih,jw->aijchw", waves(3), waves(8), waves(8)).flatten(0, 2)
    colour, down, across = torch.cartesian_prod(*map(torch.arange, (3, 8, 8))).T
    return patterns[(down + across + 4 * (colour > 0)).argsort(stable=True)[:count]]


def _expected_bits(code, spread):
    """Under a logistic prior."""
    upper, lower = (((edge - code.abs()) / spread).sigmoid() for edge in (0.5, -0.5))
    return -(upper - lower + 1e-9).log2().sum()


def _rate(symbols):
    """The bits for each pixel that they take, with one table for each channel."""
    planes = (symbols - symbols.min()).long().transpose(0, 1).flatten(1)
    counts = torch.zeros(len(planes), planes.max() + 1)
    shares = counts.scatter_add(1, planes, torch.ones(planes.shape)) / planes.shape[1]
    return -torch.xlogy(shares, shares).sum() / math.log(2) / 8**2


class NewCodec(Task):
    """A usual codec of strided convolutions, at a fixed price for each bit.

    It is trained from cold, and so briefly that a loss which neglects colour or dots shows it.
    """

    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(
            *(nn.Conv2d(3, 32, 5, 2, 2), nn.GELU(), nn.Conv2d(32, 32, 5, 2, 2), nn.GELU()),
            nn.Conv2d(32, 16, 3, 2, 1),
        )
        self.decode = nn.Sequential(
            *(nn.ConvTranspose2d(16, 32, 4, 2, 1), nn.GELU(), nn.ConvTranspose2d(32, 16, 4, 2, 1)),
            *(nn.GELU(), nn.ConvTranspose2d(16, 3, 5, 2, 2, 1)),
        )
        self.spread = nn.Parameter(torch.zeros(16, 1, 1))

    def forward(self, clean):
        code = 10 * self.encode(clean - 0.5)
        code = code + torch.rand_like(code) - 0.5
        self.bits = _expected_bits(code, self.spread.exp()) / clean[:, 0].numel()
        return self.decode(code / 10) + 0.5

    def penalty(self):
        return 0.01 * self.bits

    def held_out(self, clean):
        return self.decode((10 * self.encode(clean - 0.5)).round() / 10) + 0.5


TASKS = {"denoiser": Denoiser, "super-resolution": Enlarger, "codec": Codec}


def rmse(x, y):
    return (x - y).square().mean((1, 2, 3)).sqrt().mean()


def train(net, loss, seen, steps):
    def crop():
        photo = seen[torch.randint(len(seen), ())]
        top, left = (torch.randint(side - CROP, ()) for side in photo.shape[1:])
        return photo[:, top : top + CROP, left : left + CROP]

    optimiser = torch.optim.Adam(net.parameters(), RATE, (0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        clean = torch.stack([crop() for _ in range(BATCH)])
        optimiser.zero_grad()
        (loss(net(clean), clean) + net.penalty()).backward()
        optimiser.step()
        schedule.step()


def first_state(task, purpose, seed):
    torch.manual_seed(seed)
    net = TASKS[task]()
    train(
        net, lambda x, y: (F.l1_loss(x, y) + rmse(x, y)) / 2, photographs(purpose).seen, FIRST_STEPS
    )
    return net.state_dict()


def trained(task, purpose, seed, state, loss):
    """The held-out pictures, from a network that starts at ``state``."""
    net, (seen, unseen) = TASKS[task](), photographs(purpose)
    net.load_state_dict(state)
    torch.manual_seed(1000 + seed)
    train(net, loss, seen, STEPS)
    with torch.no_grad():
        return net.held_out(unseen).clamp(0, 1)


def from_cold(purpose, seed, loss):
    """The held-out pictures, from a ``NewCodec``."""
    torch.manual_seed(seed)
    net, (seen, unseen) = NewCodec(), photographs(purpose)
    train(net, loss, seen, COLD_STEPS)
    with torch.no_grad():
        return net.held_out(unseen).clamp(0, 1)
