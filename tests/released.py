"""What release 0.1.0 stored in ``format_1/modules.pt`` and scored in ``format_1/values.json``.

The pickles name these classes, which stand for a user's own.
"""

import torch

import torchiqa
from torchiqa import data, maps, pooling


class Closeness(maps.Map):
    name = "closeness"
    presets = {"paper": {"scale": 64}}  # noqa: RUF012
    scale = torchiqa.Option(128)

    def values(self, pair, factor):
        x, y = pair.planes(factor)
        return 1 - (x - y).abs() / self.scale


class Cubic(pooling.Pooling):
    name = "cubic"
    gain = torchiqa.Option(1.0)

    def forward(self, local):
        return local.mean(local.values**3) * self.gain


class Largest(torchiqa.Metric):
    name = "largest"
    higher_is_better = False
    floor = torchiqa.Option(0)

    def score(self, pair):
        x, y = pair.planes()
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
