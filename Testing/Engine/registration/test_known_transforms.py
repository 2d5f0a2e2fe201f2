"""Each stage recovers a transform that is known."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasfusion.grid import Grid, transform_points
from atlasfusion.registration.deformable import refine, unfold
from atlasfusion.registration.elastix import find_elastix
from atlasfusion.registration.elastix_stages import (
    ImagePair,
    affine_by_elastix,
    affine_by_simpleitk,
    deformation_by_elastix,
)
from atlasfusion.registration.initialization import AffineAligner, placing
from atlasfusion.registration.presets import BSpline, Refinement
from atlasfusion.registration.scans import PreparedAtlas, Scan
from atlasfusion.registration.warp import Warp, jacobian_determinant
from Engine.registration.cases import array, like, posed, subjects


@pytest.fixture(scope="module")
def atlas():
    image, labels = posed(subjects([1], (36, 40, 24), (1, 1, 1.5))[0], (10, -20, 5), (7, -30, 12))
    return PreparedAtlas.of(sitk.SmoothingRecursiveGaussian(image, 0.5), labels)


def under(atlas, linear, shift):
    """The atlas under an affine, resampled by SimpleITK onto an upright grid, and that affine."""
    centre = atlas.grid.centre
    truth = placing(linear, centre, centre + shift)
    inverse = np.linalg.inv(truth)
    transform = sitk.AffineTransform(inverse[:3, :3].ravel().tolist(), inverse[:3, 3].tolist())
    scan = sitk.Resample(
        atlas.grid.image(atlas.image), [50] * 3, transform, outputOrigin=(centre + shift - 22).tolist()
    )
    return Scan.scaled(array(scan), Grid.of(scan)), truth


def error(atlas, found, truth):
    return np.linalg.norm(transform_points(found, atlas.outline) - transform_points(truth, atlas.outline), axis=1).max()


@pytest.mark.parametrize("degrees", [(0, 0, 0), (30, 0, 0), (-15, 20, 18)])
@pytest.mark.parametrize("scale", [0.8, 1.05])
def test_placement_finds_a_far_tilted_scaled_copy(atlas, degrees, scale):
    linear = Rotation.from_rotvec(degrees, degrees=True).as_matrix() @ np.diag([scale, scale * 1.08, scale])
    target, truth = under(atlas, linear, (200, -150, 160))
    placer = AffineAligner(atlas, target, True)
    assert error(atlas, placer.polish(placer.first_guess()), truth) < 1  # A voxel, at the worst point.


@pytest.mark.parametrize(
    "program",
    [
        "SimpleITK",
        pytest.param("elastix", marks=pytest.mark.elastix),
        pytest.param("information", marks=pytest.mark.elastix),
    ],
)
def test_the_affine_stage_corrects_a_start(atlas, program, tmp_path):
    target, truth = under(atlas, np.diag([1.05, 0.97, 1]), (3, 0, 0))
    start = placing(np.eye(3), atlas.grid.centre, atlas.grid.centre + np.array([4.5, -1.2, 0.8]))
    pair = ImagePair.of(atlas.volume, target, start)
    if program == "SimpleITK":
        correction = affine_by_simpleitk(pair)
    else:
        correction = affine_by_elastix(pair, program == "information", find_elastix(), tmp_path)
    assert error(atlas, start, truth) > 2
    assert error(atlas, start @ correction, truth) < 0.6
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stage", ["dense", pytest.param("elastix", marks=pytest.mark.elastix)])
def test_a_smooth_warp_is_recovered_without_folding(atlas, stage, tmp_path):
    random, shape = np.random.default_rng(0), np.array(atlas.grid.shape)
    texture = ndimage.gaussian_filter(random.normal(size=shape), 1.5)
    moving = Scan.scaled((atlas.volume.values + 2 * texture).astype(np.float32), atlas.grid)
    truth = np.stack([ndimage.zoom(random.normal(0, 1.2, (4, 4, 4)), shape / 4) for _ in range(3)])
    fixed = Scan(ndimage.map_coordinates(moving.values, np.indices(shape) + truth, mode="nearest"), atlas.grid)
    if stage == "dense":
        found = refine(fixed, moving, fixed.values > 0, Warp(np.eye(4)), Refinement()).displacement
    else:
        found = deformation_by_elastix(ImagePair.of(fixed, moving, np.eye(4)), BSpline(8, 60), find_elastix(), tmp_path)
    inner = (slice(None), *[slice(5, -5)] * 3)
    assert np.abs(found - truth)[inner].mean() < 0.3 * np.abs(truth)[inner].mean()
    assert jacobian_determinant(found)[inner[1:]].min() > 0


def test_unfolding_changes_only_the_fold():
    field = np.zeros((3, 30, 30, 30), np.float32)
    field[2, 8:11, 8:11, 8], field[0, 20:] = 4, 0.5
    assert jacobian_determinant(field).min() < 0
    mended = unfold(field.copy())
    assert jacobian_determinant(mended).min() > 0.05
    np.testing.assert_array_equal(mended[:, 18:], field[:, 18:])


def test_scaling_ignores_the_intensity_scale_and_a_padding_value():
    image = subjects([1])[0][0]
    values = array(image)
    plain = Scan.scaled(values, Grid.of(image)).values
    np.testing.assert_allclose(Scan.scaled(values * 2000 - 1000, Grid.of(image)).values, plain, atol=1e-4)
    values[:3] = -1e6
    assert np.ptp(Scan.scaled(values, Grid.of(like(values, image))).values[3:]) > 0.45
