"""Both trials of every recipe, with two seeds: ``python -m benchmarks.recipes [--write]``.

It takes about two hours of one core. Each result is kept in ``build/recipes``, so a run resumes,
and several may run at once. Delete a file there to try its recipe again. ``--write`` fills in
``docs/recipes.md``, its sheet of pictures, and the failures that ``torchiqa.loss`` warns of.
"""

import argparse
import functools
import io
import json
import warnings
from contextlib import suppress

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure

import torchiqa
from benchmarks import pages, trials
from torchiqa import recipes
from torchiqa.factory import MAPS, POOLINGS
from torchiqa.io.atomic import write_atomically
from torchiqa.models.learned import Learned

KEPT = pages.DOCS.parent / "build" / "recipes"
SEEDS = (0, 1)
SHOWN = 96
"""The side of the pictures on the sheet."""


def pairs():
    """Every map with every pooling that means something over it."""
    found = []
    for source in (name for name, kind in MAPS.items() if kind.needs_reference):
        for pooling in POOLINGS:
            with suppress(ValueError):
                found.append(torchiqa.create(f"{source}+{pooling}").name)
    return found


@functools.cache
def baseline(side, seed):
    return trials.autoencoded(F.l1_loss, side, seed)


def judge(metric):
    """Its mean score on the held-out photographs; or its loss, if the score needs a model."""
    unseen, scored = trials.photographs()[1], not isinstance(metric, Learned)
    function = metric if scored else metric.as_loss("none")
    return lambda x: function(x, unseen).mean().item(), scored and metric.higher_is_better


def shown(images):
    return (images[0, :, 80 : 80 + SHOWN, 120 : 120 + SHOWN] * 255).round().byte()


def tried(spec):
    metric = torchiqa.create(spec)
    loss, side, (score, rises) = torchiqa.loss(metric), trials._side_for(metric), judge(metric)
    target, unseen = trials.portrait(side), trials.photographs()[1]
    found = [trials.from_noise(loss, target, seed) for seed in SEEDS]
    ours = [trials.autoencoded(loss, side, seed) for seed in SEEDS]
    theirs = [baseline(side, seed) for seed in SEEDS]
    return {
        "recipe": repr(loss).removeprefix("LossSum(").rpartition(",")[0],
        "gradient": trials.gradient_ratio(loss),
        "pixels": [trials.psnr(x, target) for x in found],
        "ours": [score(x) for x in ours],
        "l1": [score(x) for x in theirs],
        "rises": rises,
        "change": [
            trials.psnr(a, unseen) - trials.psnr(b, unseen)
            for a, b in zip(ours, theirs, strict=True)
        ],
        "pictures": [(found[0][0, :, :SHOWN, :SHOWN] * 255).round().byte(), shown(ours[0])],
    }


def result(spec, may_try=True):
    """``None`` if it is untried, as a metric is whose weights cannot be had."""
    path = KEPT / f"{spec}.pt"
    if not path.exists():
        if not may_try:
            return None
        try:
            torchiqa.loss(spec)
        except (ValueError, ImportError):
            return None
        torch.save(found := tried(spec), content := io.BytesIO())
        write_atomically(path, content.getvalue())
        print(f"{spec}: {failure(spec, found) or 'passes'}", flush=True)
    return torch.load(path)


def failure(spec, found):
    """What went wrong with either seed, if anything."""
    if found is None:
        return ""
    sign, faults = 1 if found["rises"] else -1, []
    if not 1 / 3 <= found["gradient"] <= 3:
        faults.append(f"its gradient is {found['gradient']:.2g} times L1's")
    if not min(found["pixels"]) >= trials.LEAST_DECIBELS:
        faults.append(f"from noise it reached {min(found['pixels']):.0f} dB")
    better = [sign * a > sign * b for a, b in zip(found["ours"], found["l1"], strict=True)]
    if not all(better) and spec not in ("l1", "ae+mean"):  # Those are L1.
        seeds = "one of two seeds" if any(better) else "either seed"
        faults.append(f"its net did not beat L1's with {seeds}")
    if not min(found["change"]) > -trials.MOST_LOST:
        faults.append(f"its net lost {-min(found['change']):.1f} dB")
    return "; ".join(faults)


def named_row(spec, found):
    if found is None:
        return [f"`{spec}`", *[""] * 5, "not tried"]
    scores = "; ".join(
        f"{a:.4g} → {b:.4g}" for a, b in zip(found["l1"], found["ours"], strict=True)
    )
    fault = failure(spec, found)
    return [
        f"`{spec}`", found["recipe"].replace("*", "×"), f"{found['gradient']:.1f}",
        f"{min(found['pixels']):.0f}", f"{scores} {'↑' if found['rises'] else '↓'}",
        f"{min(found['change']):+.1f}",
        f"**fails**: {fault}" if fault else "is L1" if spec == "l1" else "passes",
    ]  # fmt: skip


def grid(results):
    """Of the maps that have a trial."""
    sources = list(dict.fromkeys(spec.split("+")[0] for spec, found in results.items() if found))
    verdicts = {
        spec: "**fails**" if failure(spec, r) else "passes" if r else "not tried"
        for spec, r in results.items()
    }
    rows = [[f"`{p}`", *(verdicts.get(f"{m}+{p}", "") for m in sources)] for p in POOLINGS]
    faults = [[f"`{spec}`", failure(spec, r)] for spec, r in results.items() if failure(spec, r)]
    text = pages.table(["Pooling", *(f"`{source}`" for source in sources)], rows)
    return f"{text}\n{pages.table(['Pair', 'Why it fails'], faults)}" if faults else text


def sheet(results, path, columns=8):
    truth = [(trials.portrait(SHOWN)[0] * 255).round().byte(), shown(trials.photographs()[1])]
    pictures = {"reference": truth} | {spec: r["pictures"] for spec, r in results.items() if r}
    rows = -(-len(pictures) // columns)
    figure = Figure((1.05 * columns, 2.25 * rows), dpi=100, layout="constrained")
    for axes in figure.subplots(rows, columns).flat:
        axes.axis("off")
    for axes, (name, both) in zip(figure.axes, pictures.items(), strict=False):
        axes.imshow(torch.cat(both, 1).permute(1, 2, 0), interpolation="nearest")
        axes.set_title(name, fontsize=9)
    figure.savefig(path, pil_kwargs={"quality": 92, "subsampling": 0})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("specs", nargs="*", help="Try only these, and write nothing.")
    parser.add_argument("--kept", action="store_true", help="Try nothing; report what is kept.")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    KEPT.mkdir(parents=True, exist_ok=True)
    if arguments.specs:
        for spec in arguments.specs:
            print(*named_row(spec, result(spec)), sep=" | ", flush=True)
        return
    named, paired = (
        {s: result(s, not arguments.kept) for s in specs}
        for specs in (torchiqa.list_metrics("full"), pairs())
    )
    header = ["Metric", "Recipe", "Gradient", "From noise, dB", "Score: L1's net → its own"]
    text = pages.table(
        [*header, "PSNR change, dB", "Verdict"], [named_row(*item) for item in named.items()]
    )
    pages.publish("recipes.md", "metrics", text, arguments.write)
    pages.publish("recipes.md", "pairs", grid(paired), arguments.write)
    if arguments.write:
        sheet(named, pages.DOCS / "images" / "recipes.jpg")
        faults = {spec: failure(spec, r) for spec, r in (named | paired).items()}
        text = json.dumps({spec: fault for spec, fault in faults.items() if fault}, indent=1)
        recipes.FAILURES.write_text(text + "\n")


if __name__ == "__main__":
    main()
