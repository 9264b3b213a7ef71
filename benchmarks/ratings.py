"""Our SRCC beside the papers' on the rated subsets: ``python -m benchmarks.ratings [--write]``."""

import argparse
from dataclasses import replace
from statistics import fmean, median

import torch
from matplotlib.transforms import Bbox

import torchiqa
from benchmarks import pages, rated, timing
from torchiqa.evaluation import evaluate
from torchiqa.report import figures

# Li, Zhang, Ma and Ngan (2011), Table V.
COLUMNS = ("psnr", "wsnr", "nqm", "vsnr", "ms_ssim", "vif", "iw_ssim", "adm")
TABLE_V = {
    "LIVE JPEG": (0.880, 0.957, 0.964, 0.965, 0.979, 0.984, 0.980, 0.979),
    "LIVE blur": (0.782, 0.908, 0.839, 0.941, 0.958, 0.972, 0.972, 0.965),
    "TID2008 JPEG": (0.871, 0.932, 0.907, 0.917, 0.934, 0.917, 0.918, 0.932),
    "TID2008 blur": (0.869, 0.932, 0.884, 0.933, 0.960, 0.954, 0.964, 0.957),
    "TID2008 contrast": (0.585, 0.572, 0.619, 0.423, 0.639, 0.818, 0.630, 0.852),
}
METRICS = (
    *("psnr", "psnr_hvs", "psnr_hvs_m", "ssim", "ms_ssim", "iw_ssim", "add_ssim", "ssim+ht", "uqi"),
    *("cw_ssim", "gmsd", "gms+dd", "add_gsim", "gsm", "fsimc", "vsi", "mdsi", "haarpsi", "adm"),
    *("vif", "nlpd", "dss", "vmaf", "vmaf_neg", "ssimulacra2", "butteraugli:norm=3", "flip"),
    *("ciede2000", "sam", "ergas", "deep", "perceptual:backbone=timm/resnet18.a1_in1k,scale=0.5"),
)
ABLATIONS = (
    *("add_ssim:entropy=printed", "add_ssim:entropy=off", "add_ssim:adjuster=false"),
    *("add_ssim:ranking=false", "adm:angle_rule=false", "adm:masking=reference"),
    "adm:decoupling=false",
)


def correlations(databases, specs):
    metrics = [torchiqa.create(spec, preset="paper") for spec in specs]
    results = evaluate(databases, metrics, resamples=0).results
    return [[results[d.name][m.spec].overall.srcc for d in databases] for m in metrics]


def milliseconds(spec):
    """For one pair of TID's size, on one thread."""
    call = timing.forward(torchiqa.create(spec), *timing.images((1, 3, 384, 512)))
    return 1e3 * median(timing.interleaved([call], 3)[0])


def plot(costs, means):
    figure = figures.new_figure(8, 5.5)
    axes = figure.add_subplot(xscale="log", ylabel="agreement with people: mean SRCC")
    shown = [row for row in zip(METRICS, costs, means, strict=True) if row[2] > 0.7]
    axes.plot(*list(zip(*shown, strict=True))[1:], "o", markersize=4)
    axes.margins(x=0.12)
    axes.set_xlabel("milliseconds for a 512×384 pair, on one thread")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)
    figure.draw_without_rendering()
    taken = [Bbox([at - 4, at + 4]) for at in axes.transData.transform([row[1:] for row in shown])]
    for spec, *point in shown:  # Each label takes the first place that is free.
        for right, up in [(side, up) for up in (0, 1, -1, 2, -2) for side in (1, -1)]:
            label = axes.annotate(
                spec.partition(":")[0], point, (5 * right, 7 * up), textcoords="offset points",
                ha="left" if right > 0 else "right", va="center", fontsize=8,
            )  # fmt: skip
            if not (box := label.get_window_extent()).count_overlaps(taken) or up == -2:
                taken.append(box)
                break
            label.remove()
    (pages.DOCS / "images" / "choosing.png").write_bytes(figures.to_bytes(figure))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write, subsets = parser.parse_args().write, rated.subsets()
    ours = correlations([subsets[name] for name in TABLE_V], COLUMNS)
    rows = [
        [
            f"`{spec}`",
            *(
                f"{'**' * (far := abs(a - b[i]) > 0.005)}{a:.3f} ({b[i]:.3f}){'**' * far}"
                for a, b in zip(ours[i], TABLE_V.values(), strict=True)
            ),
        ]
        for i, spec in enumerate(COLUMNS)
    ]
    pages.publish("ratings.md", "table v", pages.table(["Metric", *TABLE_V], rows), write)
    both = replace(
        subsets["LIVE JPEG"],
        name="LIVE JPEG and blur",
        entries=subsets["LIVE JPEG"].entries + subsets["LIVE blur"].entries,
    )
    chosen = [
        both,
        *(subsets[n] for n in ("TID2008 contrast", "TID2008 I15", "TID2013 subset", "CSIQ subset")),
    ]
    header = ["Spec", *(f"{d.name} ({len(d)})" for d in chosen)]
    found = dict(zip(METRICS + ABLATIONS, correlations(chosen, METRICS + ABLATIONS), strict=True))
    rows = {spec: [f"`{spec}`", *(f"{v:.3f}" for v in row)] for spec, row in found.items()}
    pages.publish("ratings.md", "ablations", pages.table(header, map(rows.get, ABLATIONS)), write)
    torch.set_num_threads(1)
    costs, means = list(map(milliseconds, METRICS)), [fmean(found[spec]) for spec in METRICS]
    full = [
        [*rows[spec], f"{mean:.3f}", f"{cost:.2g}" if cost < 10 else f"{cost:.0f}"]
        for spec, mean, cost in zip(METRICS, means, costs, strict=True)
    ]
    table = pages.table([*header, "Mean", "ms"], full)
    pages.publish("ratings.md", "metrics", f"{timing.machine()}.\n\n{table}", write)
    if write:
        plot(costs, means)


if __name__ == "__main__":
    main()
