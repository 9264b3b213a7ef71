"""The stage that does what users do: scoring files, training and MAD synthesis."""

import csv
import tempfile
import time
from functools import partial
from pathlib import Path

import torch
from PIL import Image

import torchiqa
from benchmarks import timing
from benchmarks.gpu import rows
from benchmarks.gpu.rows import Skip
from torchiqa.scoring import engine
from torchiqa.scoring.rows import Item

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"


def _scores(items, specs, device, **options):
    metrics = [torchiqa.create(spec, **options) for spec in specs]
    found = list(engine.score_files(items, metrics, engine.Settings(device)))
    assert not [line for row in found for line in row.problems]
    return torch.tensor([[row.scores[metric.spec] for row in found] for metric in metrics])


def _score_files(plan):
    count, side = plan.pick((200, 256), (2, 24))
    specs = plan.pick(("psnr", "ssim", "ms_ssim", "gmsd"), ("psnr",))
    pairs = zip(*timing.images((min(count, 8), 3, side, side)), strict=True)
    pairs = [[(t * 255).byte().permute(1, 2, 0).numpy() for t in pair] for pair in pairs]
    with tempfile.TemporaryDirectory() as folder:
        items = [Item(*(Path(folder, f"{k:03}{s}.png") for s in "dr")) for k in range(count)]
        for k, item in enumerate(items):
            for path, pixels in zip(item, pairs[k % len(pairs)], strict=True):
                Image.fromarray(pixels).save(path, compress_level=1)
        expected = _scores(items[: len(pairs)], specs, "cpu", backend="portable")
        _scores(items[:2], specs, plan.device)
        start = time.perf_counter()
        found = _scores(items, specs, plan.device)
        seconds = time.perf_counter() - start
    rows.assert_close(found, expected.repeat(1, count // len(pairs)), [1e-4] * len(specs))
    return {"pairs a second": count / seconds}


def _authors_values(plan):
    if not REFERENCE.is_dir():
        raise Skip("the TID2013 pairs and their authors' values are not on this machine")
    names, count = plan.pick((("ssim", "ms_ssim", "gmsd"), 5), (("gmsd",), 1))
    sides = (sorted((REFERENCE / "tid2013-pairs" / side).iterdir()) for side in Item._fields)
    items = list(map(Item, *sides))[:count]
    tables = (path.read_text().splitlines() for path in REFERENCE.glob("octave-*.csv"))
    values = {line["metric"]: line for table in tables for line in csv.DictReader(table)}
    expected = [
        [float(values[name][item.reference.stem.upper()]) for item in items] for name in names
    ]
    found = _scores(items, names, plan.device, preset="paper", backend="fused")
    largest = float((found - torch.tensor(expected)).abs().max())
    assert largest <= 1e-4, largest
    return {"largest error": largest}


def _train(spec, l1, plan):
    torch.manual_seed(0)
    (noisy, clean), loss = plan.images(256, 4), rows.loss_of(spec, l1, backend="fused")
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 3, 3, padding=1), torch.nn.Sigmoid())
    optimiser, values = torch.optim.Adam(model.to(plan.device).parameters(), 0.02), []
    for _ in range(plan.pick(40, 4)):
        optimiser.zero_grad()
        values.append(loss(model(noisy), clean))
        values[-1].backward()
        optimiser.step()
    first, last = values[0].item(), values[-1].item()
    assert last < first, (first, last)
    return {"first loss": first, "last loss": last}


def _compete(plan):
    from torchiqa.competition import synthesize

    reference, start = plan.images(256, 1)[1], time.perf_counter()
    found = synthesize(reference, "ssim", "mse", ["best", "worst"], steps=plan.pick(50, 2))
    seconds, varied, held = time.perf_counter() - start, *map(found.history.get, ("vary", "hold"))
    assert (varied[-1] > varied[0]).tolist() == [True, False]
    rows.assert_close([held[-1]], [held[0]], [1e-3])
    return {"seconds": seconds}


def jobs(plan):
    yield "the authors' values", partial(_authors_values, plan)
    yield "score PNG pairs", partial(_score_files, plan)
    for label, work in plan.headline():
        yield f"train with {label}", partial(_train, *work, plan)
    yield "MAD synthesis", partial(_compete, plan)
