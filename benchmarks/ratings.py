"""Our SRCC beside the papers' on the rated subsets: ``python -m benchmarks.ratings [--write]``."""

import argparse
from dataclasses import replace

import torchiqa
from benchmarks import rated, timing
from torchiqa.evaluation import evaluate

# Li, Zhang, Ma and Ngan (2011), Table V.
COLUMNS = ("psnr", "wsnr", "nqm", "vsnr", "ms_ssim", "vif", "iw_ssim", "adm")
TABLE_V = {
    "LIVE JPEG": (0.880, 0.957, 0.964, 0.965, 0.979, 0.984, 0.980, 0.979),
    "LIVE blur": (0.782, 0.908, 0.839, 0.941, 0.958, 0.972, 0.972, 0.965),
    "TID2008 JPEG": (0.871, 0.932, 0.907, 0.917, 0.934, 0.917, 0.918, 0.932),
    "TID2008 blur": (0.869, 0.932, 0.884, 0.933, 0.960, 0.954, 0.964, 0.957),
    "TID2008 contrast": (0.585, 0.572, 0.619, 0.423, 0.639, 0.818, 0.630, 0.852),
}
OTHERS = (
    *("psnr", "gmsd", "ms_ssim", "add_ssim", "add_ssim:entropy=printed", "add_ssim:entropy=off"),
    *("add_ssim:adjuster=false", "add_ssim:ranking=false", "add_gsim", "gms+dd", "ssim+ht", "gsm"),
    *("adm", "adm:angle_rule=false", "adm:masking=reference", "adm:decoupling=false"),
)


def correlations(databases, specs):
    metrics = [torchiqa.create(spec, preset="paper") for spec in specs]
    results = evaluate(databases, metrics, resamples=0).results
    return [[results[d.name][m.spec].overall.srcc for d in databases] for m in metrics]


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
    timing.publish("ratings.md", "table v", timing.table(["Metric", *TABLE_V], rows), write)
    both = replace(
        subsets["LIVE JPEG"],
        name="LIVE JPEG and blur",
        entries=subsets["LIVE JPEG"].entries + subsets["LIVE blur"].entries,
    )
    chosen = [
        both,
        *(subsets[n] for n in ("TID2008 contrast", "TID2008 I15", "TID2013 subset", "CSIQ subset")),
    ]
    rows = [
        [f"`{s}`", *(f"{v:.4f}" for v in row)]
        for s, row in zip(OTHERS, correlations(chosen, OTHERS), strict=True)
    ]
    timing.publish(
        "ratings.md",
        "poolings",
        timing.table(["Spec", *(f"{d.name} ({len(d)})" for d in chosen)], rows),
        write,
    )


if __name__ == "__main__":
    main()
