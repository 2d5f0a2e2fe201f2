import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import atlasfusion
from atlasfusion.evaluation.metrics import count_regions, dice_by_label, recognition_rate
from atlasfusion.synthetic import make_subject


def surface(mask, spacing):
    padded, steps = np.pad(mask, 1), [sign * step for step in np.eye(mask.ndim, dtype=int) for sign in (1, -1)]
    exposed = [voxel for voxel in np.argwhere(padded) if not all(padded[tuple(voxel + step)] for step in steps)]
    return np.array(exposed) * spacing


def surface_distances(first, second, spacing):
    """MASD and HD95 as `evaluate` gives them."""
    images = [sitk.GetImageFromArray(mask.astype(np.uint8), isVector=False) for mask in (first, second)]
    for image in images:
        image.SetSpacing(spacing[::-1])
    rows = atlasfusion.evaluate(*images).structures
    return (rows[0]["masd_mm"], rows[0]["hd95_mm"]) if rows else (None, None)


def brute_force(first, second, spacing):
    table = np.linalg.norm(surface(first, spacing)[:, None] - surface(second, spacing), axis=-1)
    directed = table.min(axis=0), table.min(axis=1)
    return (directed[0].mean() + directed[1].mean()) / 2, max(np.percentile(one, 95) for one in directed)


def test_dice_agrees_with_simpleitk():
    first, second = make_subject(1)[1], make_subject(2)[1]
    overlap = sitk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(first, second)
    dice = dice_by_label(sitk.GetArrayFromImage(first), sitk.GetArrayFromImage(second))
    assert dice == pytest.approx({label: overlap.GetDiceCoefficient(label) for label in (1, 2, 5)})


@given(st.sampled_from([(4, 5, 6), (6, 7)]).flatmap(lambda shape: arrays(bool, (2, *shape))))
def test_distances_agree_with_brute_force_on_anisotropic_voxels(masks):
    spacing = (5.0, 0.7, 1.3)[: masks.ndim - 1]
    found = surface_distances(*masks, spacing)
    if masks[0].any() and masks[1].any():
        assert found == pytest.approx(brute_force(*masks, spacing))
    else:
        assert found == (None, None)


def test_one_slice_is_measured_like_a_2d_image():
    first, second = (sitk.GetArrayFromImage(make_subject(seed, (30, 30))[1]) > 0 for seed in (1, 2))
    assert surface_distances(first[None], second[None], (9, 1, 2)) == pytest.approx(
        surface_distances(first, second, (1, 2))
    )


def test_counts_stay_exact_past_2_to_the_24():
    first = np.ones(2**24 + 3, np.uint8)
    second = first.copy()
    second[0] = 2
    assert dice_by_label(first, second) == {1: (2**25 + 4) / (2**25 + 5), 2: 0}
    assert recognition_rate(first, second) == (2**24 + 2) / (2**24 + 3)


def test_regions_connect_through_corners():
    mask = np.zeros((5, 5, 5), bool)
    mask[0, 0, 0] = mask[1, 1, 1] = mask[3, 3, 3] = True
    assert count_regions(mask) == 2
