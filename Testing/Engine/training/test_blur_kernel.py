"""The kernel of deconvolution: its search against the whole grid, and equation 9 against a plain loop."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlasfusion.fusion.run import fuse_warped
from atlasfusion.training.blur_kernel import (
    Deconvolutions,
    blur_settings,
    error_weights,
    fit_blur,
    relative_steps,
    search_blur,
)
from Engine.fusion import loops
from Engine.fusion.cases import of_labels, random_library

LIBRARIES = [random_library(1, (9, 10, 11), 7), random_library(3, (24, 25), 7, spacing=(0.6, 0.3), partial=True)]


@pytest.fixture(autouse=True)
def without_kernels(monkeypatch):
    monkeypatch.setenv("ATLASFUSION_NO_NUMBA", "1")


@settings(max_examples=25)
@given(st.integers(1, 50), st.integers(1, 50))
def test_the_search_reaches_any_of_the_2500_kernels_by_trying_few(alpha, beta):
    tried = []

    def score(blur):
        tried.append(blur)
        return -(np.log(blur[0] * 50 / alpha) ** 2) - (blur[1] - beta / 50) ** 2

    assert search_blur(score) == (alpha / 50, beta / 50)
    assert len(tried) < 125


@pytest.mark.parametrize("blur", [(0.04, 0.34), (0.1, 0.4), (0.9, 0.1), (0.6, 0.9)])
@pytest.mark.parametrize("library", LIBRARIES)
def test_the_searchs_shortcut_comes_close_to_the_labels_of_deconvolution(library, blur):
    fused = fuse_warped(library, "gaussian", {}, posteriors=True)
    exact = fuse_warped(library, "gaussian", blur_settings(blur, library.spacing)).labels
    quick = Deconvolutions.of(fused.posteriors, library).labels(blur)
    assert np.count_nonzero(quick != exact) < 0.3 * np.count_nonzero(fused.labels != exact)


def test_each_label_can_have_a_blur_of_its_own():
    library = LIBRARIES[0]
    deconvolutions = Deconvolutions.of(fuse_warped(library, "gaussian", {}, posteriors=True).posteriors, library)
    own = deconvolutions.labels((0.02, 1.0), dict.fromkeys((0, 3, 8, 200), (0.5, 0.5)))
    assert np.array_equal(own, deconvolutions.labels((0.5, 0.5)))
    assert not np.array_equal(own, deconvolutions.labels((0.02, 1.0)))


def test_registration_error_is_the_larger_of_the_two_distances():
    truth, vote = np.zeros((2, 3, 12), np.uint8)
    truth[:, 4:], vote[:, 7:] = 1, 1
    # The three wrong columns lie 1, 2 and 3 from the truth's background, and 3, 2 and 1 from the vote's structure.
    assert error_weights(of_labels(vote, truth), truth, "majority").tolist() == [4.5, 0, 1.5, 3, 0]


@pytest.mark.parametrize("method", ["majority", "patch"])
def test_voting_weights_are_summed_by_the_l1_distance(method):
    library = random_library(4, (12, 13), 5, spacing=(2.0, 1.0))
    truth, atlases, voxels = library.atlases.pop().labels, library.atlases, loops.everywhere(library)
    votes, weights = [one.labels.copy() for one in atlases], np.ones((len(atlases), *truth.shape))
    for voxel, matches in loops.searched(library, (1, 2), (2, 3)).items() if method == "patch" else ():
        for index, (atlas, found, difference) in enumerate(matches):
            votes[index][voxel], weights[index][voxel] = atlas.labels[found], np.exp(-(difference**2).mean() / 0.1)

    def distance(voxel, labels, label):
        return min((np.abs(np.argwhere(labels == label) - voxel) @ (2, 1)).tolist(), default=99)

    expected = np.zeros(100)
    for voxel, (vote, weight) in product(voxels, zip(votes, weights / weights.sum(axis=0), strict=True)):
        if any(one[voxel] != truth[voxel] for one in votes):
            expected[max(distance(voxel, truth, vote[voxel]), distance(voxel, vote, truth[voxel]))] += weight[voxel]
    assert error_weights(library, truth, method) == pytest.approx(expected[:5], abs=1e-3)


@pytest.mark.parametrize("shape", [(9, 9), (9, 9, 9)])
def test_the_fit_recovers_a_known_blur_at_any_voxel_size(shape):
    distances = np.abs(np.indices(shape) - 4).sum(axis=0).ravel()
    weights = np.bincount(distances, np.exp(-((distances / 0.3) ** 0.7)))[:5]
    blur = fit_blur(weights, relative_steps(shape, [0.15] * len(shape)))
    assert blur_settings(blur, (0.15, 0.15)) == {"deconvolve_alpha": 0.045, "deconvolve_beta": 0.7}
