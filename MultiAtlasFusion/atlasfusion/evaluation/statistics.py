"""Paired tests between methods, and effect sizes between groups."""

from collections.abc import Sequence

import numpy as np
from scipy import special

_FEWEST_PAIRS = 3


def chance_of_gain(gains: np.ndarray) -> float:
    """The one-sided p of a paired t-test: how often a mean gain this large comes by chance."""
    if len(gains) < _FEWEST_PAIRS or not gains.any():
        return 1.0
    with np.errstate(divide="ignore"):
        statistic = gains.mean() / (gains.std(ddof=1) / np.sqrt(len(gains)))
    return float(special.stdtr(len(gains) - 1, -statistic))


def paired_tests(differences: np.ndarray) -> tuple[float, float]:
    """The two-sided p of Wilcoxon's signed-rank test, and of the paired t-test."""
    from scipy import stats  # Slow to import, and segmenting does not need it.

    unequal = differences[differences != 0]
    if len(differences) < _FEWEST_PAIRS or not len(unequal):
        return 1.0, 1.0
    two_sided = 2 * min(chance_of_gain(differences), chance_of_gain(-differences))
    return float(stats.wilcoxon(unequal).pvalue), min(two_sided, 1.0)


def holm(chances: Sequence[float]) -> list[float]:
    """p values corrected for their number, by Holm's step-down rule."""
    order = np.argsort(chances, kind="stable")
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(np.take(chances, order) * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1).tolist()


def cohens_d(first: Sequence[float], second: Sequence[float]) -> float | None:
    """The difference of the means in pooled standard deviations; None where there is no spread to divide by."""
    if min(len(first), len(second)) < 2:
        return None
    squares = len(first) * np.var(first) + len(second) * np.var(second)
    pooled = np.sqrt(squares / (len(first) + len(second) - 2))
    return float((np.mean(first) - np.mean(second)) / pooled) if pooled > 0 else None
