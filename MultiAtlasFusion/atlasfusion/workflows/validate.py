"""Segment each atlas of a library from the others, and report how far the library can be trusted.

The heavy tasks of `validate`: one left-out atlas under each method, the bias map, and the overlays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.errors import InputError, Problem, RunError, listing
from atlasfusion.evaluation.figures import BiasMap, overlay_picture
from atlasfusion.evaluation.findings import CURVE_METHODS, CaseScores, Findings
from atlasfusion.evaluation.metrics import evaluate
from atlasfusion.evaluation.validation_report import output_files, write_report
from atlasfusion.fusion.table import DEFAULT_METHOD, resolve
from atlasfusion.grid import Box, Grid
from atlasfusion.io.atomic import check_output
from atlasfusion.io.formats import FilePath
from atlasfusion.library.library import Atlas, Library, LibrarySource, open_library
from atlasfusion.library.lists import read_groups
from atlasfusion.progress import Listener, Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.presets import PRESETS
from atlasfusion.registration.scans import in_three_dimensions
from atlasfusion.registration.warp import Warp, interpolate_labels
from atlasfusion.runtime.cluster import open_pool
from atlasfusion.runtime.temporary import sweep_partials
from atlasfusion.runtime.threads import LocalPool, stop_if_abandoned
from atlasfusion.structures import Structure
from atlasfusion.training.common_space import MOST_ATLASES, build_space
from atlasfusion.training.cross_validation import CrossValidation, LeftOutCase, count_labels, dice_row
from atlasfusion.training.model import AUTO, TrainedFusion, find_model
from atlasfusion.training.selection import FusionCache, FusionConfig
from atlasfusion.workflows.memory import fit_to_memory
from atlasfusion.workflows.segment import Plan, check_method, fuse_registered

_USUAL_METHODS = (DEFAULT_METHOD, "patch", "local-msd", "global-ncc", "staple", "sba", "majority")
_WORST_SHOWN = 3
_COUNTS = (1, 2, 3, 5, 7, 10, 14)


@dataclass(frozen=True)
class Validated:
    report: Path
    summary: list[str]
    warnings: list[str]


def validate(
    library: LibrarySource,
    output: FilePath,
    *,
    methods: Sequence[str] | None = None,
    groups: FilePath | None = None,
    names: FilePath | None = None,
    exclude: Sequence[str] = (),
    trust_image_geometry: bool = False,
    cache: FilePath | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Listener | None = None,
) -> Validated:
    """Write `report.html` and its figures as CSV into the folder `output`.

    `methods` defaults to one of each family, and "auto" if the library is trained. `groups` is a CSV of each
    atlas's group.

        print(*validate("atlases", "report", methods=["joint", "majority"]).summary)
    """
    reporter, folder = Progress(progress), Path(output)
    reporter.report("Checking the library")
    opened = open_library(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    if len({atlas.fingerprint for atlas in opened.atlases}) < 2:
        raise InputError(opened.root or "The library", "has only one atlas, so none can be left out", "Add atlases")
    model, warnings = find_model(opened)
    for warning in (*opened.warnings, *warnings):
        reporter.warn(warning)
    chosen = _checked_methods(methods, model is not None)
    members = _checked_groups(groups, opened, reporter)
    check_output(folder, folder=True)
    for path in output_files(folder):
        check_output(path, [library, groups, names, *(file for atlas in opened.atlases for file in atlas.files)])

    store = Cache.open(cache)
    with open_pool(jobs, scheduler, reporter) as pool:
        pool = fit_to_memory(pool, opened, reporter, best=MOST_ATLASES, whole_targets=True)
        study = CrossValidation(
            opened, model.space if model else build_space(opened.atlases, store, pool, reporter), store
        )
        arguments = {atlas: (chosen, model and model.folds[study.fold(atlas)]) for atlas in study.held_out()}
        trials = study.each("Segmenting each atlas from the others", run_trial, arguments, pool, reporter)
        if not trials:
            raise RunError(
                "The library", "no atlas could be segmented from the others", "Check that all show one anatomy"
            )
        scores = {atlas.name: trial.scores for atlas, trial in trials.items()}
        findings = Findings(scores, chosen, opened.structures, members, len(opened.atlases), model is not None)
        results = {atlas: trial.results[findings.best] for atlas, trial in trials.items()}
        reporter.report("Mapping the bias")
        (bias,) = pool.map(bias_map, [(study, results)])
        worst = sorted(results, key=lambda atlas: findings.atlas_dice[atlas.name])[:_WORST_SHOWN]
        pictures = pool.map(overlay, [(atlas, results[atlas], opened.structures) for atlas in worst])
        overlays = dict(zip((atlas.name for atlas in worst), pictures, strict=True))
    sweep_partials(folder)
    return Validated(
        write_report(folder, findings, bias, overlays, reporter.warnings), findings.summary(), reporter.warnings
    )


def _checked_methods(methods: Sequence[str] | None, trained: bool) -> list[str]:
    if not methods:
        return [*([AUTO] if trained else []), *_USUAL_METHODS]
    chosen = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for method in chosen:
        if method != AUTO:
            check_method(method, resolve(method, {}), posteriors=False)
    return chosen


def _checked_groups(path: FilePath | None, library: Library, progress: Progress) -> Mapping[str, str]:
    if path is None:
        return {}
    problems: list[Problem] = []
    groups, names = read_groups(path, problems), [atlas.name for atlas in library.atlases]
    for problem in problems:
        progress.warn(str(problem))
    members = {name: groups[name] for name in names if name in groups}
    if len(set(members.values())) < 2:
        remedy = f"Give at least two groups, and name the atlases as the library does: {listing(names, 3)}"
        raise InputError(path, "does not divide the library's atlases into groups", remedy)
    if strangers := sorted(groups.keys() - members.keys()):
        progress.warn(f"{path}: the library has no atlas named {listing(strangers)}.")
    if without := [name for name in names if name not in members]:
        progress.warn(f"{path}: gives no group for {listing(without)}.")
    return members


@dataclass(frozen=True, eq=False)
class CroppedLabels:
    """A result's labels in a box of its atlas's grid."""

    labels: np.ndarray
    box: Box

    def image(self, grid: Grid) -> sitk.Image:
        whole = np.zeros(grid.shape, self.labels.dtype)
        whole[self.box] = self.labels
        return grid.image(whole)


@dataclass(frozen=True, eq=False)
class CaseResult:
    scores: CaseScores
    results: dict[str, CroppedLabels]


def run_trial(
    study: CrossValidation, atlas: Atlas, methods: Sequence[str], trained: TrainedFusion | None
) -> CaseResult:
    """`trained` was fitted without this atlas."""
    case, results = study.case(atlas), {}
    fusion_cache = FusionCache(case.registered.for_fusion())
    for method in methods:
        stop_if_abandoned()
        registered = case.registered
        if method == AUTO and trained:
            own = fusion_cache
            if trained.selection.atlases < len(registered.atlases):
                registered = study.case(atlas, trained.selection.atlases).registered
                own = FusionCache(registered.for_fusion())
            fused = trained.fuse(own, study.space.steps_in(registered), study.space.lengths, study.labels)
        elif method in CURVE_METHODS:
            fused = fusion_cache(FusionConfig(method))
        else:
            plan = Plan(study.others(atlas), method, {}, PRESETS["default"], None, False, study.cache)
            registered, fused = fuse_registered(registered, plan, LocalPool(), Progress())
        results[method] = CroppedLabels(fused.labels, registered.scan_box)
    truth = atlas.grid.image(case.truth)
    rows = {method: evaluate(found.image(atlas.grid), truth).structures for method, found in results.items()}
    curves = _curves(case, fusion_cache, study.labels, int(atlas.fingerprint[:8], 16))
    drawn_as = _drawn_as(fusion_cache(FusionConfig(CURVE_METHODS[0])).labels, case.truth_in_box, study.labels)
    return CaseResult(CaseScores(rows, curves, drawn_as, case.registered.poor), results)


def _curves(
    case: LeftOutCase, fusion_cache: FusionCache, labels: Sequence[int], seed: int
) -> dict[str, dict[int, float]]:
    """The mean Dice from ever more atlases, drawn at random (Asman and Landman 2012)."""
    order = np.random.default_rng(seed).permutation(len(fusion_cache.warped.atlases)).tolist()
    curves: dict[str, dict[int, float]] = {method: {} for method in CURVE_METHODS}
    for count in [len(order), *(count for count in _COUNTS if count < len(order))]:
        some = fusion_cache.only(order[:count])
        for method, curve in curves.items():
            dice = dice_row(some(FusionConfig(method)).labels, case.truth_in_box, labels, case.truth)
            curve[count] = float(np.nanmean(dice))
    return curves


def _drawn_as(found: np.ndarray, truth: np.ndarray, labels: Sequence[int]) -> dict[int, int]:
    """The structures of the result that the atlas mostly gives another structure's label."""
    wrong = (found != truth) & (found != 0) & (truth != 0)
    sizes = dict(zip(labels, count_labels(found, labels), strict=True))
    pairs, counts = np.unique(np.stack([found[wrong], truth[wrong]]), axis=1, return_counts=True)
    return {own: other for (own, other), count in zip(pairs.T.tolist(), counts, strict=True) if count > sizes[own] / 2}


def bias_map(item: tuple[CrossValidation, Mapping[Atlas, CroppedLabels]]) -> BiasMap:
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


def overlay(item: tuple[Atlas, CroppedLabels, Mapping[int, Structure]]) -> np.ndarray:
    atlas, found, structures = item
    scan, truth = atlas.load()
    return overlay_picture(scan, found.image(atlas.grid), structures, truth)
