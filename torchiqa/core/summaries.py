"""Means in which making one image better never makes the mean worse.

Identical images score infinite decibels. Leaving them out of a mean would punish perfection, and
keeping them would hide every other image. So decibels count up to a *ceiling*: the PSNR of the
closest pair that differs at all, by one level in one sample.
"""

import math
from collections.abc import Sequence

FLOAT_BITS = 24


def ceiling(samples: int, bits: int | None) -> float:
    """For a reference with so many samples of so many bits, or else of floats."""
    return 10 * math.log10((2 ** (bits or FLOAT_BITS) - 1) ** 2 * max(samples, 1))


def counted(scores: Sequence[float], ceilings: Sequence[float]) -> list[float]:
    """What each score counts for. If all are infinite, they stay so."""
    if all(score == math.inf for score in scores):
        return list(scores)
    return [min(score, top) for score, top in zip(scores, ceilings, strict=True)]


def mean(scores: Sequence[float], ceilings: Sequence[float]) -> float:
    return sum(counted(scores, ceilings)) / len(scores)


def ceiling_notice(name: str, ceilings: Sequence[float]) -> str:
    """For the scores that were above theirs."""
    return (
        f"In the mean of {name}, {len(ceilings)} identical pair(s), or all but, count as "
        f"{max(ceilings):.1f} dB: that of one level's error in one sample of the reference."
    )
