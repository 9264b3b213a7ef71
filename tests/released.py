"""What release 0.1.0 stored in ``format_1/modules.pt`` and scored in ``format_1/values.json``.

The classes are written as that release's docs told users to write them.
"""

import torch

import torchiqa
from torchiqa import data, maps, pooling
from torchiqa.kernels import shrink


class Closeness(maps.Map):
    name = "closeness"
    presets = {"paper": {"scale": 64}}  # noqa: RUF012

    def __init__(self, *, scale=128, **options):
        super().__init__(**options)
        self.scale = scale

    def values(self, pair, factor):
        x, y = shrink.both(pair, factor)
        return 1 - (x.levels() - y.levels()).abs() / self.scale


class Cubic(pooling.Pooling):
    name = "cubic"

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = gain

    def forward(self, local):
        return local.mean(local.values**3) * self.gain


class Largest(torchiqa.Metric):
    name = "largest"
    higher_is_better = False

    def __init__(self, *, floor=0, **options):
        super().__init__(**options)
        self.floor = floor

    def score(self, pair):
        x, y = pair.each("grey", lambda picture: shrink.grey(pair, picture))
        return (x - y).abs().amax((1, 2, 3)) + self.floor


def images():
    y = torchiqa.read_image(data.photograph())[None, :, 20:281, 130:389] / 255
    waves = torch.arange(y.numel(), dtype=torch.float64).square().mul(0.37).sin().view(y.shape)
    return (0.9 * y + 0.05 + 0.05 * waves).float(), y


def values(metric):
    """The score and the loss; or for a metric with no model, the size of its features."""
    inputs = images()[: 1 + metric.needs_reference]
    if metric.options().get("model", "") is None:
        return [metric.features(*inputs).double().norm().item()]
    return [metric(*inputs).item(), metric.as_loss()(*inputs).item()]
