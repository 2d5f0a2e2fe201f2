"""The statistics against scipy, exact counting, and worked examples."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from atlasfusion.evaluation.statistics import cohens_d, holm, one_sided_t_test, paired_tests


@given(st.integers(0, 1000), st.integers(3, 9))
def test_paired_tests_match_scipy_and_a_count_of_all_signs(seed, count):
    differences = np.random.default_rng(seed).normal(0.4, 1, count)
    wilcoxon, t_test = paired_tests(differences)
    ranks = stats.rankdata(np.abs(differences))
    extreme = [abs(ranks @ signs) >= abs(ranks @ np.sign(differences)) for signs in product((-1, 1), repeat=count)]
    assert wilcoxon == pytest.approx(np.mean(extreme))
    assert t_test == pytest.approx(stats.ttest_1samp(differences, 0).pvalue)
    assert one_sided_t_test(differences) == pytest.approx(
        stats.ttest_1samp(differences, 0, alternative="greater").pvalue
    )


@pytest.mark.parametrize("differences", [[], [0.3], [0.3, 0.2], [0.0] * 8])
def test_too_little_evidence_is_no_evidence(differences):
    assert paired_tests(np.array(differences)) == (1, 1)


def test_holm():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.6, 0.7]) == [1, 1]
    assert holm([]) == []


def test_cohens_d():
    assert cohens_d([2, 4, 6], [1, 3, 5, 7, 9]) == pytest.approx(-1 / np.sqrt((2 * 4 + 4 * 10) / 6))
    assert cohens_d([1], [2, 3]) is None
    assert cohens_d([1, 1], [2, 2]) is None
