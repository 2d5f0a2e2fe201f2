"""The default run on the public scans."""

import numpy as np
import pytest

import atlasfusion

pytestmark = [pytest.mark.elastix, pytest.mark.extras]  # Without numba it gives the same voxels, more slowly.


def scores(folder, target):
    result = atlasfusion.segment(target, folder / "atlases")
    assert not result.record["registration"]["left_out"]
    assert not result.record["registration"]["poor_match"]
    return [row["dice"] for row in atlasfusion.evaluate(result, folder / "targets/labels" / target.name).structures]


def test_hippocampus(data):
    targets = sorted((data / "hippocampus/targets/images").iterdir())[::8]
    assert np.mean([scores(data / "hippocampus", target) for target in targets]) > 0.85


def test_a_mouse_brain_has_all_its_structures(data):
    dice = scores(data / "mouse", sorted((data / "mouse/targets/images").iterdir())[0])
    assert len(dice) == 37
    assert min(dice) > 0.4
    assert np.mean(dice) > 0.87
