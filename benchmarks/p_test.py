"""The P-test at the Waterloo paper's scale: ``python -m benchmarks.p_test [--write]``.

The scores are simulated: 4,744 sources, each pristine and at 20 distortions, plus noise.
"""

import resource
import sys
import time

import numpy as np
import torch

from benchmarks import pages
from torchiqa.exploration import p_test


def main():
    generator = np.random.default_rng(0)
    truth = np.tile([100, *[82, 62, 42, 24, 8] * 4], 4744) + generator.normal(0, 6, 99_624)
    judges = truth + generator.normal(0, 3, (3, 99_624))
    metrics = truth + generator.normal(0, 15, (17, 99_624))
    torch.set_num_threads(1)
    p_test(judges[:, :100], metrics[:, :100])
    rows = []
    for count in (1, 17):
        start = time.perf_counter()
        pairs = p_test(judges, metrics[:count]).pairs
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        rows.append([count, "99,624", f"{pairs:,}", f"{seconds:.2f}", peak // 1024])
    header = [
        "Metrics",
        "Images",
        "Discriminable pairs",
        "Seconds, one thread",
        "Peak MB, with torch",
    ]
    pages.publish("exploration.md", "p test", pages.table(header, rows), "--write" in sys.argv)


if __name__ == "__main__":
    main()
