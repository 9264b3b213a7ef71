"""The images, the users' classes and the measurements behind ``release_0_2/values.json``.

The classes are written as that release's manual told users to write them, and its pickles name
them by this module's path. Nothing here may use a name that the manual does not show.
Each ``floor`` was a keyword of a constructor, and is now an ``Option``, as the changelog advises.
"""

import functools
from pathlib import Path

import skimage.data
import torch
from torch import nn

import torchiqa
from torchiqa import maps, pooling

FOLDER = Path(__file__).with_name("release_0_2")


class Edge(maps.Map):
    higher_is_better = False

    def forward(self, x, y):
        return (x - y).diff(dim=3).square()


class Power(pooling.Pooling):
    p = torchiqa.Option(2.0, learnable=True)

    def forward(self, local):
        return local.mean(local.values.abs() ** self.p)


class MeanAbsoluteError(torchiqa.Metric):
    higher_is_better = False

    def score(self, pair):
        distorted, reference = pair.planes()
        return (distorted - reference).abs().mean((1, 2, 3))


def register():
    """It is not done on import, since other tests count the names."""
    for name, kind in (("edge", Edge), ("power", Power), ("mae", MeanAbsoluteError)):
        torchiqa.register(name)(kind)


class Tinted(maps.Map):
    higher_is_better = False
    floor = torchiqa.Option(0.01)

    def __init__(self, **options):
        super().__init__(**options)
        self.history = {"steps": [1, 2]}
        self.gain = nn.Parameter(torch.tensor(1.5))
        self.register_buffer("shift", torch.tensor(0.25))

    def forward(self, x, y):
        error = (x - y).square() / (y + self.shift + self.floor)
        return self.gain * error * len(self.history["steps"])


class Softened(pooling.Pooling):
    p = torchiqa.Option(2.0, learnable=True)

    def __init__(self, **options):
        super().__init__(**options)
        self.offset = 0.125
        self.gain = nn.Parameter(torch.tensor(0.75))
        self.register_buffer("scale", torch.tensor(3.0), persistent=False)

    def forward(self, local):
        return self.gain * local.mean((self.scale * local.values.abs() + self.offset) ** self.p)


class Filtered(torchiqa.Metric):
    higher_is_better = False
    floor, power = torchiqa.Option(1.0), torchiqa.Option(2.0)

    def __init__(self, **options):
        super().__init__(**options)
        self.layer = nn.Conv2d(1, 2, 3, dtype=torch.float64)
        self.gain = nn.Parameter(torch.tensor(0.5))
        self.register_buffer("unit", torch.tensor(16.0))

    def score(self, pair):
        distorted, reference = pair.planes()
        error = self.layer(distorted - reference) / self.unit
        return self.gain * error.abs().pow(self.power).mean((1, 2, 3)) + self.floor


class Doubled(maps.GMS):
    def forward(self, x, y):
        return super().forward(x, y).values ** 2


class PlainMap(nn.Module):
    def __init__(self, power=2.0):
        super().__init__()
        self.power, self.gain = power, nn.Parameter(torch.tensor(2.0))

    def forward(self, x, y):
        return self.gain * (x - y).abs() ** self.power


class PlainPooling(nn.Module):
    def __init__(self, order=2.0):
        super().__init__()
        self.order = order

    def forward(self, values):
        return values.abs().pow(self.order).mean((1, 2, 3)) ** (1 / self.order)


class Swap(nn.Module):
    """A colour space."""

    def forward(self, rgb):
        return (rgb + rgb.roll(1, 1)) / 2


class Network(nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.layer, self.loss = nn.Conv2d(3, 3, 1, dtype=torch.float64), loss

    def forward(self, x, y, mask=None):
        return self.loss(x + 0.05 * self.layer(x), y, mask)


def distance(x, y, power=2.0):
    return (x - y).abs().pow(power).mean((1, 2, 3))


def brightness(x, y):
    return y.mean(1, keepdim=True)


def halve(module, inputs, output):
    """A forward hook."""
    return output / 2


def _noise(shape, seed):
    """Uniform on -1..1. Unlike normal noise, it has the same bits on every CPU."""
    generator = torch.Generator().manual_seed(seed)
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


@functools.cache
def _images(count, height, width):
    photo = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1).double() / 255
    y = torch.stack([photo[:, 20 + 9 * k :, 150:][:, :height, :width] for k in range(count)])
    y = 0.8 * y + 0.1 + 0.01 * _noise(y.shape, 0)  # Dither keeps every value off a tie.
    blocks = _noise(y[:, :1].shape, 1).repeat_interleave(6, 2).repeat_interleave(6, 3)
    return 0.9 * y + 0.05 + 0.04 * (_noise(y.shape, 2) + blocks[..., :height, :width]), y


def images(row):
    """The distorted images, the references and a mask, of the row's size and layout."""
    x, y = (t.clone() for t in _images(*row["size"]))
    mask = (_noise(y[:, :1].shape, 3) + 1) / 2
    mask[..., : mask.shape[-1] // 4] = 0
    arrange = {
        "grey": lambda t: t[:, :1],
        "video": lambda t: t[None],
        "volume": lambda t: t.transpose(0, 1)[None],
    }.get(row.get("layout"), lambda t: t)
    return arrange(x), arrange(y), arrange(mask)


def _flat(found):
    if isinstance(found, torchiqa.LocalMap):
        return _flat(found.values)
    if not isinstance(found, torch.Tensor):
        return torch.cat([_flat(part) for part in found])
    return (torch.view_as_real(found) if found.is_complex() else found).flatten().double()


def summary(found):
    """A few values as they are. Of many, their norm and three projections of about that size."""
    values = _flat(found).detach()
    if len(values) <= 4:
        return values.tolist()
    return [values.norm().item(), *(3**0.5 * _noise((3, len(values)), 4) @ values).tolist()]


def _inputs(row, x, y):
    return (x,) if row.get("blind") else (x, y)


def output(module, row, x, y, **mask):
    """What a module of the row's kind gives."""
    match row["kind"]:
        case "metric" | "loss" | "map":
            return module(*_inputs(row, x, y), **mask)
        case "features":
            return module.features(*_inputs(row, x, y))
        case "on a map":
            return module(maps.SSIM(color="luma")(x, y, **mask))
        case "on a pair":
            return module(maps.SSIM(color="luma")(x, y).pair)
        case "transform":
            return module(x * row.get("peak", 1))
        case "inverse":
            return module(torchiqa.transforms.DWT(2, "haar")(x))
        case "on bands":
            return module(*(x - 0.5, y - 0.5, x - y)[: row["bands"]])
    raise ValueError(row["kind"])


def score(module, row):
    with torch.no_grad():
        return summary(output(module, row, *images(row)[:2]))


def numbers(module, row):
    """The score, the loss and its gradients; and the same under a mask, if the row takes one."""
    x, y, mask = images(row)
    found, is_metric = {}, row["kind"] == "metric"
    learned = {name: p for name, p in module.named_parameters() if p.requires_grad}
    for prefix, given in [("", {}), ("masked ", {"mask": mask})][: 1 + row["mask"]]:
        x.requires_grad_(row["gradient"] and not is_metric)
        value = output(module, row, x, y, **given)
        found[f"{prefix}score"] = summary(value)
        if row.get("terms"):
            found |= {f"{prefix}last {name}": summary(v) for name, v in module.last.items()}
        if not row["gradient"]:
            continue
        if is_metric:
            value = module.as_loss()(*_inputs(row, x.requires_grad_(), y), **given)
            found[f"{prefix}loss"] = summary(value)
        value = _flat(value)
        total = value @ (1 + _noise(value.shape, 5) / 2)
        slopes = torch.autograd.grad(total, [x, *learned.values()], materialize_grads=True)
        for name, slope in zip(["the image", *learned], slopes, strict=True):
            found[f"{prefix}gradient for {name}"] = summary(slope)
    return found


def _is_simple(value):
    if isinstance(value, tuple | list):
        return all(map(_is_simple, value))
    return isinstance(value, bool | int | float | str | None)


def facts(module):
    """What a module tells of itself without a call, in a form that JSON can hold."""
    found = {"state": list(module.state_dict()), "training": module.training}
    for name in ("spec", "higher_is_better", "reduction", "l1", "weights"):
        if hasattr(module, name) and _is_simple(value := getattr(module, name)):
            found[name] = value
    if callable(getattr(module, "options", None)):
        found["options"] = {k: v for k, v in module.options().items() if _is_simple(v)}
    if isinstance(getattr(module, "terms", None), nn.ModuleList):
        found["terms"] = [[term.metric.spec, term.l1] for term in module.terms]
    return found
