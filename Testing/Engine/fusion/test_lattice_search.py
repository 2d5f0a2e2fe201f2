"""The patch search of `adapt` against a plain loop, and its fusion against the full one."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from atlasfusion.fusion import votes
from atlasfusion.fusion.lattice_search import Lattice
from atlasfusion.fusion.run import fuse_warped
from atlasfusion.fusion.votes import VoteTable, WarpedAtlas, WarpedLibrary, read_box
from Engine.fusion.cases import random_library

WEIGHTS = {0: [1], 1: [1, 1, 1], 2: [1, 1, 2, 2, 1, 1], 3: [1, 1, 2, 2, 1, 1]}


def correlation(target, image, point, shift, radii):
    weights = reduce(np.multiply.outer, (np.array(WEIGHTS[radius], float) for radius in radii))
    starts = point - np.minimum(radii, 2)
    ours, theirs = (
        read_box(values, tuple(map(slice, corner, corner + weights.shape))).ravel()
        for values, corner in ((target, starts), (image, starts + shift))
    )
    (own, shared), (_, other) = np.cov(ours, theirs, aweights=weights.ravel(), ddof=0)
    return shared / np.sqrt(own * max(other, 1e-5)) if own > 1e-5 else 0.0


@settings(max_examples=12)
@given(st.integers(0, 99), st.sampled_from([(2, 2, 2), (0, 3, 3), (1, 2, 3)]), st.tuples(*[st.integers(1, 3)] * 3))
def test_each_cell_gets_the_shift_that_correlates_best_within_the_field_of_view(seed, radii, search):
    library = random_library(seed, (4, 5, 6), atlases=2, partial=True)
    table = VoteTable(library)
    lattice = Lattice.of(table, np.array(radii), np.array(search))
    cells, box = lattice.around(table.block(table.block_spans()[0]))
    scans = [
        (one / np.abs(one).max()).astype(np.float32) for one in (library.target, *(a.image for a in library.atlases))
    ]
    target, *images = (read_box(one, box) for one in scans)
    reaches = np.stack([table.reach(atlas, box) for atlas in range(2)])
    points = cells.points - [axis.start for axis in box]
    found = lattice.best_shifts(target, np.stack(images), reaches, points)
    for row in range(0, len(points), 3):
        for atlas in range(2):
            scores = [
                correlation(scans[0], scans[1 + atlas], cells.points[row], shift, radii)
                if reaches[atlas][tuple(points[row] + shift)]
                else -2
                for shift in lattice.shifts
            ]
            assert scores[found[row, atlas]] == pytest.approx(max(scores), abs=2e-3)


def test_every_point_of_the_search_cube_is_beside_a_shift():
    lattice = Lattice.of(VoteTable(random_library(0)), np.full(3, 2), np.full(3, 3))
    cube = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    assert np.abs(cube[:, None] - lattice.shifts).max(axis=2).min(axis=1).max() == 1
    assert len(lattice.shifts) < len(cube) / 3
    assert not lattice.shifts[0].any()


@pytest.mark.parametrize("shape", [(21, 22, 23), (41, 44)])
def test_misplaced_atlases_are_put_right_whatever_the_blocks(shape, monkeypatch):
    random = np.random.default_rng(0)
    scan = ndimage.gaussian_filter(random.normal(size=shape), 1).astype(np.float32)
    truth = (ndimage.gaussian_filter(random.normal(size=shape), 2) > 0).astype(np.uint8)
    axes = tuple(range(len(shape)))
    moves = [(1,) * len(shape), (2,) * len(shape), (3,) * len(shape)]
    atlases = [WarpedAtlas(str(by), np.roll(truth, by, axes), np.roll(scan, by, axes)) for by in moves]
    library, inner = WarpedLibrary(atlases, scan, (1.0,) * len(shape)), (slice(4, -6),) * len(shape)
    voted, whole = (fuse_warped(library, *one).labels for one in (("majority", {}), ("joint", {"adapt": True})))
    assert (whole != truth)[inner].sum() < 0.5 * (voted != truth)[inner].sum()
    monkeypatch.setattr(votes, "BLOCK_VOXELS", 400)
    np.testing.assert_array_equal(fuse_warped(library, "joint", {"adapt": True}, jobs=2).labels, whole)


@pytest.mark.parametrize("traced", [8, 9])
def test_a_single_traced_slice_votes_wherever_it_falls_in_a_cell(traced):
    scan = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(17, 18, 19)), 1).astype(np.float32)
    truth, reach = np.zeros((2, *scan.shape), np.uint8)
    truth[:, 6:12], reach[traced] = 1, 1
    other = WarpedAtlas("unlike", 0 * truth, scan[::-1, ::-1].copy())
    library = WarpedLibrary([WarpedAtlas("sparse", truth, scan, reach > 0), other], scan, (1.0,) * 3)
    posterior = fuse_warped(library, "joint", {"adapt": True}, posteriors=True).posteriors.dense(1)
    assert posterior[traced, 7:11].mean() > 0.1
