"""Choosing methods from scores, and merging their results."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from atlasfusion.fusion.posteriors import Posteriors, StructurePosteriors
from atlasfusion.fusion.run import Fused
from atlasfusion.fusion.votes import WarpedAtlas, WarpedLibrary
from atlasfusion.training.cross_validation import dice_row
from atlasfusion.training.selection import FusionCache, FusionConfig, MethodSelection, choose
from atlasfusion.training.tuning import error_counts, fit_blur, labels_by

LABELS = [3, 2035]


def noisy(seed, *gains, atlases=12):
    return 0.8 + np.array(gains) + np.random.default_rng(seed).normal(0, 0.005, (atlases, len(gains)))


def random_fuser(seed, shape=(4, 7, 6)):
    random = np.random.default_rng(seed)
    maps = random.choice(np.array([0, *LABELS], np.uint16), (4, *shape))
    maps[..., :2] = maps[0, ..., :2]
    atlases = [WarpedAtlas(str(number), labels, random.random(shape, np.float32)) for number, labels in enumerate(maps)]
    return FusionCache(WarpedLibrary(atlases, random.random(shape, np.float32), (1.0,) * len(shape)))


def test_a_method_wins_only_where_it_is_clearly_better():
    scores = {"plain": noisy(0, 0, 0, 0), "local": noisy(1, 0.03, -0.05, 0), "learned": noisy(2, 0.01, 0.01, 0.01)}
    assert choose(scores, "plain") == ("learned", {0: "local"})


def test_one_lucky_atlas_is_weak_evidence():
    plain = noisy(0, 0, 0)
    lucky = plain.copy()
    lucky[0] += 0.15
    assert choose({"plain": plain, "lucky": lucky}, "plain") == ("plain", {})


def test_among_many_equal_rivals_none_wins_by_luck():
    trials = [{str(rival): noisy(100 * trial + rival, 0, atlases=6) for rival in range(16)} for trial in range(40)]
    assert sum(choose(scores, "0")[0] != "0" for scores in trials) <= 4


def test_a_structure_that_few_atlases_have_keeps_the_general_method():
    scores = {"plain": noisy(0, 0, 0), "other": noisy(1, -0.1, 0.1)}
    for dice in scores.values():
        dice[2:, 1] = np.nan
    assert choose(scores, "plain") == ("plain", {})


def test_the_higher_posterior_settles_overlaps_and_gaps():
    def fused(*rows):
        like = np.zeros((1, len(rows)), np.uint16)
        return Fused(like, Posteriors([0, *LABELS], like, np.arange(len(rows)), sparse.csr_array(np.array(rows))), {})

    # Claimed twice; a gap between the two; background by both; background by the structure's own method alone.
    results = {
        FusionConfig("joint"): fused((0, 0.6, 0.4), (0, 0.45, 0.55), (0.8, 0.2, 0), (0.1, 0, 0.9)),
        FusionConfig("patch"): fused((0, 0.3, 0.7), (0, 0.8, 0.2), (0.9, 0, 0.1), (0.6, 0, 0.4)),
    }
    merged = MethodSelection(4, FusionConfig("joint"), {2035: FusionConfig("patch")}).apply(results.get, LABELS)
    assert merged.labels.tolist() == [[2035, 3, 0, 0]]
    assert sum(merged.posteriors.dense(label) for label in (0, *LABELS)) == pytest.approx(np.ones((1, 4)))


@given(st.integers(0, 1000), st.sampled_from([(4, 7, 6), (9, 8)]))
def test_shares_keep_the_posteriors_and_the_labels(seed, shape):
    fused = random_fuser(seed, shape)(FusionConfig("local-msd").with_settings(radius=1))
    shares = StructurePosteriors.of(fused.posteriors, LABELS)
    labels, posteriors = shares.decide(LABELS, fused.labels, shares.background)
    assert np.array_equal(labels, fused.labels)
    for label in (0, *LABELS):
        assert posteriors.dense(label) == pytest.approx(fused.posteriors.dense(label), abs=2e-3)


@given(st.integers(0, 1000))
def test_dice_by_its_formula(seed):
    found, truth = np.random.default_rng(seed).choice([0, 3, 9], (2, 50))
    dice = dice_row(found, truth, LABELS)
    assert dice[0] == pytest.approx(2 * np.sum((found == 3) & (truth == 3)) / (np.sum(found == 3) + np.sum(truth == 3)))
    assert np.isnan(dice[1])


def test_tuning_deconvolves_just_as_fusion_does():
    fusion_cache, fusion = (
        random_fuser(0),
        FusionConfig("majority").with_settings(deconvolve_alpha=1.0, deconvolve_beta=1.0),
    )
    assert np.array_equal(labels_by(fusion_cache, fusion), fusion_cache(fusion).labels)
    assert not np.array_equal(fusion_cache(fusion).labels, fusion_cache(FusionConfig("majority")).labels)


def test_registration_error_is_the_larger_of_the_two_distances():
    truth, vote = np.zeros((2, 3, 12), np.uint8)
    truth[:, 4:], vote[:, 7:] = 1, 1
    # The three wrong columns lie 1, 2 and 3 from the truth's background, and 3, 2 and 1 from the vote's structure.
    assert error_counts(truth, [vote, truth], (1.0, 1.0)).tolist() == [9, 0, 3, 6, 0]


def test_the_fit_recovers_a_known_blur_at_any_voxel_size():
    offsets = np.indices((9, 9)).reshape(2, -1).T - 4
    shells = np.rint(np.linalg.norm(offsets, axis=1)).astype(int)
    counts = np.bincount(shells, np.exp(-((np.abs(offsets).sum(axis=1) / 0.3) ** 0.7)))[:5]
    assert fit_blur(counts, (1.0, 1.0)) == pytest.approx((0.3, 0.7), abs=0.1)
    assert fit_blur(counts, (0.15, 0.15))[0] == pytest.approx(0.15 * fit_blur(counts, (1.0, 1.0))[0], rel=0.01)
