"""The heavy tasks of `validate`: one left-out atlas under each method, the bias map, and the overlays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.evaluation.compare import evaluate
from atlasfusion.evaluation.findings import CURVE_METHODS, Scores
from atlasfusion.evaluation.overlay import overlay_picture
from atlasfusion.evaluation.plots import BiasMap
from atlasfusion.grid import Box, Grid
from atlasfusion.io.library import Atlas
from atlasfusion.parallel import LocalPool, stop_if_abandoned
from atlasfusion.progress import Progress
from atlasfusion.registration.presets import PRESETS
from atlasfusion.registration.sampling import interpolate_labels
from atlasfusion.registration.volume import in_three_dimensions
from atlasfusion.registration.warp import Warp
from atlasfusion.structures import Structure
from atlasfusion.training.cases import Case, Study, count_labels, dice_row
from atlasfusion.training.model import AUTO, Segmenter
from atlasfusion.training.recipe import Fuser, Fusion
from atlasfusion.workflows.plan import Plan, fuse_registered

_COUNTS = (1, 2, 3, 5, 7, 10, 14)


@dataclass(frozen=True, eq=False)
class Found:
    """A result's labels in a box of its atlas's grid."""

    labels: np.ndarray
    box: Box

    def image(self, grid: Grid) -> sitk.Image:
        whole = np.zeros(grid.shape, self.labels.dtype)
        whole[self.box] = self.labels
        return grid.image(whole)


@dataclass(frozen=True, eq=False)
class Trial:
    scores: Scores
    results: dict[str, Found]


def run_trial(study: Study, atlas: Atlas, methods: Sequence[str], trained: Segmenter | None) -> Trial:
    """`trained` was fitted without this atlas."""
    case, results = study.case(atlas), {}
    fuser = Fuser(case.registered.for_fusion())
    for method in methods:
        stop_if_abandoned()
        registered = case.registered
        if method == AUTO and trained:
            own = fuser
            if trained.recipe.atlases < len(registered.atlases):
                registered = study.case(atlas, trained.recipe.atlases).registered
                own = Fuser(registered.for_fusion())
            fused = trained.fuse(own, study.space.steps_in(registered), study.space.lengths, study.labels)
        elif method in CURVE_METHODS:
            fused = fuser(Fusion(method))
        else:
            plan = Plan(study.others(atlas), method, {}, PRESETS["default"], None, False, study.cache)
            registered, fused = fuse_registered(registered, plan, LocalPool(), Progress())
        results[method] = Found(fused.labels, registered.scan_box)
    truth = atlas.grid.image(case.truth)
    rows = {method: evaluate(found.image(atlas.grid), truth).structures for method, found in results.items()}
    curves = _curves(case, fuser, study.labels, int(atlas.fingerprint[:8], 16))
    drawn_as = _drawn_as(fuser(Fusion(CURVE_METHODS[0])).labels, case.truth_in_box, study.labels)
    return Trial(Scores(rows, curves, drawn_as, case.registered.poor), results)


def _curves(case: Case, fuser: Fuser, labels: Sequence[int], seed: int) -> dict[str, dict[int, float]]:
    """The mean Dice from ever more atlases, drawn at random (Asman and Landman 2012)."""
    order = np.random.default_rng(seed).permutation(len(fuser.warped.atlases)).tolist()
    curves: dict[str, dict[int, float]] = {method: {} for method in CURVE_METHODS}
    for count in [len(order), *(count for count in _COUNTS if count < len(order))]:
        some = fuser.only(order[:count])
        for method, curve in curves.items():
            dice = dice_row(some(Fusion(method)).labels, case.truth_in_box, labels, case.truth)
            curve[count] = float(np.nanmean(dice))
    return curves


def _drawn_as(found: np.ndarray, truth: np.ndarray, labels: Sequence[int]) -> dict[int, int]:
    """The structures of the result that the atlas mostly gives another structure's label."""
    wrong = (found != truth) & (found != 0) & (truth != 0)
    sizes = dict(zip(labels, count_labels(found, labels), strict=True))
    pairs, counts = np.unique(np.stack([found[wrong], truth[wrong]]), axis=1, return_counts=True)
    return {own: other for (own, other), count in zip(pairs.T.tolist(), counts, strict=True) if count > sizes[own] / 2}


def bias_map(item: tuple[Study, Mapping[Atlas, Found]]) -> BiasMap:
    """The mean of reference less result, on the most typical atlas, for the structure nearest to each of its voxels."""
    study, results = item
    order = list(study.space.affines)
    home = min(results, key=lambda atlas: order.index(atlas.fingerprint) if atlas.fingerprint in order else len(order))
    case = study.case(home)
    registered, by_name = case.registered, {atlas.name: found for atlas, found in results.items()}
    grid, own = registered.grid, case.truth_in_box.reshape(registered.grid.shape)
    nearest = own[tuple(ndimage.distance_transform_edt(own == 0, grid.spacing, False, True))]
    warps = [(home, Warp(np.eye(4))), *((one.atlas, one.warp) for one in registered.atlases)]
    warps = [(atlas, warp) for atlas, warp in warps if atlas.name in by_name]
    total = np.zeros(grid.shape, np.float32)
    for atlas, warp in warps:
        for sign, image in ((1, atlas.load_labels()), (-1, by_name[atlas.name].image(atlas.grid))):
            labels, own_grid = in_three_dimensions(image)
            total += sign * (interpolate_labels(labels, warp.positions(grid, own_grid)) == nearest)
    return BiasMap(home.name, len(warps), total / len(warps), registered.target.volume.values[registered.box], grid)


def overlay(item: tuple[Atlas, Found, Mapping[int, Structure]]) -> np.ndarray:
    atlas, found, structures = item
    scan, truth = atlas.load()
    return overlay_picture(scan, found.image(atlas.grid), structures, truth)
