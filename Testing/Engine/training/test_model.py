"""Segmenting with a trained library, which needs only the bundled packages."""

import json
import pickle

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.library.library import open_library
from atlasfusion.progress import Progress
from atlasfusion.registration import initialization as placement
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.presets import PRESETS
from atlasfusion.registration.scans import Target
from atlasfusion.runtime.threads import LocalPool
from atlasfusion.training import common_space as space
from atlasfusion.training.dice_estimate import CUT, SIGNS, SMALLNESS, DiceEstimator
from atlasfusion.workflows.segment import Plan
from Engine.training.libraries import TRAINED, mean_dice, subject


def segment(scan, **options):
    return atlasfusion.segment(scan, TRAINED, **{"jobs": 1} | options)


@pytest.fixture(scope="module")
def usual():
    return segment(subject(20)[0], posteriors=True)


def test_auto_beats_the_untrained_method():
    gains = [
        mean_dice(segment(scan), truth) - mean_dice(segment(scan, method="joint"), truth)
        for scan, truth in map(subject, range(20, 24))
    ]
    assert np.mean(gains) > 0.002


def test_the_posteriors_sum_to_one_and_give_the_labels(usual):
    posteriors = np.stack([sitk.GetArrayFromImage(usual.posterior(label)) for label in (0, 1, 2, 5)])
    assert posteriors.sum(axis=0) == pytest.approx(1, abs=1e-5)
    assert np.array_equal(np.take([0, 1, 2, 5], posteriors.argmax(axis=0)), sitk.GetArrayFromImage(usual.labels))


def test_jobs_and_axis_order_do_not_matter(usual):
    scan = subject(20)[0]
    assert mean_dice(segment(scan, jobs=3), usual.labels) == 1
    assert mean_dice(segment(sitk.PermuteAxes(scan[::-1, :], (1, 0))), usual.labels) > 0.99


def test_one_atlas_is_searched_for_and_the_rest_follow(tmp_path, monkeypatch):
    searched, first_guess = [], placement.AffineAligner.first_guess
    monkeypatch.setattr(placement.AffineAligner, "first_guess", lambda self: searched.append(1) or first_guess(self))
    scan, truth = subject(21)
    for image in (scan, truth):
        image.SetOrigin((300.0, -80.0))
    result = segment(scan, cache=tmp_path)
    assert len(searched) <= 3 < len(result.record["atlases"])
    assert mean_dice(result, truth) > 0.94


def test_the_sketches_of_a_large_library_find_the_most_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(space, "MOST_ATLASES", 2)
    atlases, work = open_library(TRAINED).atlases, (Cache.open(), LocalPool(), Progress())
    common = space.build_space(atlases, *work)
    for atlas in atlases[:3]:
        events = []
        target = Target.of(atlas.load()[0], "twin")
        registered = common.register(target, atlases, PRESETS["default"], *work[:2], Progress(events.append), best=1)
        assert [one.atlas for one in registered.atlases] == [atlas]
        assert {event["total"] for event in events if event.get("stage") == "Placing atlases"} == {2}
        assert len(registered.record["not_selected"]) == 5


def test_a_sound_target_is_estimated_closely_and_not_flagged(usual):
    for row in atlasfusion.evaluate(usual, subject(20)[1]).structures:
        assert usual.estimates[row["label"]] == pytest.approx(row["dice"], abs=0.04)
    assert usual.record["training"]["doubtful"] == {}


def test_a_structure_that_is_cut_off_is_flagged():
    result = segment(subject(20)[0][15:, :])
    assert "cut off" in result.record["training"]["doubtful"]["1"]
    assert result.estimates[1] < 0.85
    assert any(warning.startswith("Review Shell") for warning in result.warnings)


def test_the_wrong_anatomy_is_flagged_and_estimated_low():
    noise = sitk.GetImageFromArray(np.random.default_rng(0).random((36, 40), np.float32))
    result = segment(sitk.SmoothingRecursiveGaussian(noise, 2.0))
    assert list(result.record["training"]["doubtful"]) == ["1", "2", "5"]
    assert max(result.estimates.values()) < 0.7


def test_the_estimator_learns_a_known_relation():
    tables = np.random.default_rng(0).normal(0, 0.2, (200, 2, SIGNS))
    dice = 1.02 - np.exp(np.log([0.1, 0.25]) + 0.8 * tables[..., 0])
    dice[::2, 1] = np.nan
    estimator = DiceEstimator.fit(tables, dice)
    assert estimator.weights == pytest.approx([0.8, 0, 0, 0, 0, 0, 0], abs=0.05)
    assert estimator.estimate(tables[1]) == pytest.approx(dice[1], abs=0.005)


def test_a_small_structure_is_estimated_low_only_if_it_is_cut_off():
    estimator, table = DiceEstimator.fit(np.zeros((5, 2, SIGNS)), np.full((5, 2), 0.9)), np.zeros((2, SIGNS))
    table[:, SMALLNESS], table[1, CUT] = np.log(2), 1
    assert estimator.estimate(table) == pytest.approx([0.9, 2 / 3])


def test_other_methods_are_estimated_too_and_parameters_set_training_aside():
    scan = subject(20)[0]
    assert list(segment(scan, method="sba").estimates) == [1, 2, 5]
    result = segment(scan, beta=1)
    assert result.record["method"] == "joint" and "instead of what training chose" in result.warnings[0]
    result = segment(scan, registration="none")
    assert not result.estimates and "does not hold for the registration none" in result.warnings[0]


def test_a_trained_plan_can_be_sent_to_a_worker():
    plan = Plan.checked(open_library(TRAINED), "auto", {}, "default", None, False, None)
    assert pickle.loads(pickle.dumps(plan)).model_fingerprint == plan.model_fingerprint != ""


def test_the_command_prints_the_estimates(run, tmp_path):
    sitk.WriteImage(subject(20)[0], tmp_path / "scan.nrrd")
    done = run("segment", tmp_path / "scan.nrrd", "--atlases", TRAINED, "-o", tmp_path / "out.nrrd", "--json")
    rows = json.loads(done.stdout)["structures"]
    assert [(row["estimated_dice"] > 0.9, row["doubtful"]) for row in rows] == [(True, False)] * 3
