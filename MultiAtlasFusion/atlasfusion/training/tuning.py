"""Tuning each fusion method's parameters, and the number of atlases, on a bounded crop of each left-out atlas.

Gains are tuned first and radii after them, as in Artaechevarria et al. (IEEE TMI 28(8), 2009). The blur that
deconvolution undoes is found in both ways of Wang and Yushkevich (CVPR 2012): by search, and from the registration
error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from atlasfusion.fusion.deconvolution import blur_kernel, deconvolve
from atlasfusion.fusion.posteriors import decide
from atlasfusion.fusion.table import resolve
from atlasfusion.fusion.task import FusionTask
from atlasfusion.fusion.votes import VoteTable, WarpedLibrary, as_volume, cube_offsets
from atlasfusion.grid import Box
from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.runtime.threads import Pool, stop_if_abandoned
from atlasfusion.training.common_space import MOST_ATLASES
from atlasfusion.training.cross_validation import FOLDS, Arrays, CrossValidation, abstains
from atlasfusion.training.scoring import Reference
from atlasfusion.training.selection import JOINT, MAJORITY, FusionCache, FusionConfig

_MOST_CASES = 8
_CROP_VOXELS = 100_000
_COUNTS = (5, 10, 15)
_AFFORDABLE_LOSS = 0.0005  # Of Dice, for refining fewer atlases.
_GAINS = (1.0, 2.0, 4.0, 8.0)
_FARTHEST = 4  # Errors are counted up to this many of the finest voxels.
_SEARCHED = np.arange(1, 51) / 50


def _each(name: str, values: Sequence[float]) -> list[dict[str, Any]]:
    return [{name: value} for value in values]


_RADII = _each("radius", (2, 8, 14))
# The changes to try in the first round, and those to try on its winner in the second.
_ROUNDS = {
    "joint": (_each("beta", (1.0, 4.0)), [{"search_radius": 1}, {"search_radius": 2, "patch_radius": 1}]),
    "patch": (_each("sigma", (0.03, 0.3)), []),
    "gaussian": (_each("sigma", (0.1, 1.0)), []),
    "global-msd": (_each("gain", [-gain for gain in _GAINS]), []),
    "global-ncc": (_each("gain", _GAINS), []),
    "global-mi": (_each("gain", _GAINS), []),
    "local-msd": (_each("gain", [-gain for gain in _GAINS]), _RADII),
    "local-ncc": (_each("gain", _GAINS), _RADII),
    "local-mi": (_each("gain", (2.0,)), _RADII[:1]),
}
_DECONVOLVED = (JOINT, MAJORITY)
_BLURS = list(product((0.02, 0.1, 0.3, 1.0), (0.3, 0.5, 1.0)))


@dataclass(frozen=True)
class TuningResult:
    """The number of atlases to use, and by name the tuned methods among which `select_methods` chooses."""

    atlases: int
    candidates: dict[str, FusionConfig]


def tune(validation: CrossValidation, atlases: Sequence[Atlas], pool: Pool, progress: Progress) -> list[TuningResult]:
    """For each fold the parameters with the best mean Dice on the `atlases` outside it, and last those on all."""
    atlases = atlases[:_MOST_CASES]
    spacing = _spacing(atlases[0])
    first = {method: _variants(FusionConfig(method), changes) for method, (changes, _) in _ROUNDS.items()}
    for base in _DECONVOLVED:
        blurs = [_deconvolved(base, in_millimetres(alpha, spacing), beta) for alpha, beta in _BLURS]
        first[f"{base.method}, deconvolved by search"] = blurs
    tried = [config for configs in first.values() for config in configs]
    rounds = validation.map("Tuning gains", _first_round, dict.fromkeys(atlases, (tried,)), pool, progress)
    scores = {atlas: dict(zip(tried, found["configs"], strict=True)) for atlas, found in rounds.items()}
    outside_each_fold = [[atlas for atlas in rounds if validation.fold(atlas) != fold] for fold in range(FOLDS + 1)]

    def best(configs: Sequence[FusionConfig], training: Sequence[Atlas]) -> FusionConfig:
        return max(configs, key=lambda config: sum(scores[atlas][config] for atlas in training))

    second = [
        {name: _variants(best(configs, training), _ROUNDS.get(name, ([], []))[1]) for name, configs in first.items()}
        for training in outside_each_fold
    ]
    wanted = (config for options in second for configs in options.values() for config in configs[1:])
    tried = list(dict.fromkeys(wanted))
    arguments = dict.fromkeys(rounds, (tried,))
    for atlas, found in validation.map("Tuning radii", _second_round, arguments, pool, progress).items():
        scores[atlas].update(zip(tried, found["configs"], strict=True))

    tuned = []
    for training, options in zip(outside_each_fold, second, strict=True):
        candidates = {name: best(configs, training) for name, configs in options.items()}
        errors = np.sum([rounds[atlas]["errors"] for atlas in training], axis=0)
        blur = fit_blur(errors, spacing) if errors.any() else None
        for base in _DECONVOLVED:
            candidates[f"{base.method}, deconvolved by registration error"] = (
                _deconvolved(base, *blur) if blur else base
            )
        tuned.append(
            TuningResult(_fewest_atlases([rounds[atlas]["counts"] for atlas in training], validation), candidates)
        )
    return tuned


def _spacing(atlas: Atlas) -> list[float]:
    return [float(step) for step, size in zip(atlas.grid.spacing, atlas.grid.shape, strict=True) if size > 1]


def _variants(config: FusionConfig, changes: Sequence[Mapping[str, Any]]) -> list[FusionConfig]:
    return list(dict.fromkeys([config, *(config.with_settings(**change) for change in changes)]))


def _deconvolved(base: FusionConfig, alpha: float, beta: float) -> FusionConfig:
    return base.with_settings(deconvolve_alpha=alpha, deconvolve_beta=beta)


def _fewest_atlases(curves: Sequence[np.ndarray], validation: CrossValidation) -> int:
    """The fewest that lose next to no Dice. A curve has the Dice with each of `_COUNTS` atlases, then with all."""
    most = min(len(validation.library.atlases), MOST_ATLASES)
    # What was labelled in few atlases would be lost whenever those are not among the best.
    if not curves or any(map(abstains, validation.library.atlases)):
        return most
    *means, with_all = np.mean(curves, axis=0)
    enough = (count for count, mean in zip(_COUNTS, means, strict=True) if mean >= with_all - _AFFORDABLE_LOSS)
    return next((count for count in enough if count < most - 1), most)


def fused_labels(fusions: FusionCache, config: FusionConfig) -> np.ndarray:
    """As `fusions.fuse(config).labels`, but a deconvolution starts from the posteriors that are cached."""
    base = FusionConfig(config.method, tuple(item for item in config.changes if not item[0].startswith("deconvolve")))
    if base == config:
        return fusions.fuse(config).labels
    vote_table, fused = VoteTable(fusions.warped), fusions.fuse(base)
    assert fused.posteriors is not None
    task = FusionTask(fusions.warped, vote_table, resolve(config.method, dict(config.changes)))
    labels = fused.labels.copy()
    labels.ravel()[vote_table.voxels] = vote_table.values[
        decide(deconvolve(task, fused.posteriors.table), vote_table)[0]
    ]
    return labels


def _first_round(validation: CrossValidation, atlas: Atlas, configs: Sequence[FusionConfig]) -> Arrays:
    """The score of each of `configs`, the scores by number of atlases, and the `error_counts`."""

    def compute() -> Arrays:
        fusions, reference, ranking = _crop(validation, atlas)
        scores = [_score(fused_labels(fusions, config), reference) for config in configs]
        subsets = (fusions.subset(ranking[:count]) for count in (*_COUNTS, MOST_ATLASES))
        counts = [_score(subset.fuse(JOINT).labels, reference) for subset in subsets]
        errors = _registration_errors(validation, atlas, fusions.warped, reference)
        return {"configs": np.array(scores), "counts": np.array(counts), "errors": errors}

    return validation.cached(atlas, ("first round", configs), compute)


def _second_round(validation: CrossValidation, atlas: Atlas, configs: Sequence[FusionConfig]) -> Arrays:
    def compute() -> Arrays:
        fusions, reference, _ = _crop(validation, atlas)
        return {"configs": np.array([_score(fusions.fuse(config).labels, reference) for config in configs])}

    return validation.cached(atlas, ("second round", configs), compute)


def _score(result: np.ndarray, reference: Reference) -> float:
    """The mean Dice, weighted by the root of each structure's size, so that slivers at a crop's edge count little."""
    stop_if_abandoned()
    weights = np.sqrt(reference.sizes)
    return float(np.nansum(weights * reference.dice(result)) / (weights.sum() or 1))


def _crop(validation: CrossValidation, atlas: Atlas) -> tuple[FusionCache, Reference, list[int]]:
    """A box of the atlas's case, its reference, and the atlases' indices from the best aligned to the worst."""
    case = validation.case(atlas)
    warped, whole = case.registered.for_fusion(), case.reference
    box = _crop_box(warped.atlases[0].labels * whole.labelled, int(atlas.fingerprint[:8], 16))

    def cropped(record: Any, **changes: Any) -> Any:
        arrays = {name: value for name, value in vars(record).items() if isinstance(value, np.ndarray)}
        return replace(record, **{name: np.ascontiguousarray(array[box]) for name, array in arrays.items()}, **changes)

    fusions = FusionCache(cropped(warped, atlases=[cropped(one, native=None) for one in warped.atlases]))
    ranking = np.argsort([-one.affine_similarity for one in case.registered.atlases], kind="stable").tolist()
    return fusions, Reference.of(whole.labels[box], ~whole.labelled[box], whole.label_set), ranking


def _registration_errors(
    validation: CrossValidation, atlas: Atlas, warped: WarpedLibrary, reference: Reference
) -> np.ndarray:
    """The `error_counts` of a case. A distance needs complete label maps, so partly labelled atlases add nothing."""
    partial = {one.name for one in validation.library.atlases if abstains(one)}
    votes = [one.labels.squeeze() for one in warped.atlases if partial.isdisjoint((one.name, atlas.name))]
    spacing = [step for step, size in zip(warped.spacing, reference.labels.shape, strict=True) if size > 1]
    return error_counts(reference.labels.squeeze(), votes, spacing)


def _crop_box(labels: np.ndarray, seed: int) -> Box:
    """Around a random labelled voxel; all of a small case."""
    sides = np.array(labels.shape)
    while sides.prod() > _CROP_VOXELS:
        sides[sides.argmax()] -= 1
    labelled = np.flatnonzero(labels)
    centre = np.unravel_index(np.random.default_rng(seed).choice(labelled) if len(labelled) else 0, labels.shape)
    starts = np.clip(np.array(centre) - sides // 2, 0, labels.shape - sides)
    return tuple(slice(int(start), int(start + side)) for start, side in zip(starts, sides, strict=True))


def error_counts(truth: np.ndarray, votes: Sequence[np.ndarray], spacing: Sequence[float]) -> np.ndarray:
    """A histogram of the registration error of the `votes` near the boundaries, in bins of the finest voxel size.

    For the truth T and a warped atlas A, the error at x is at least max(d(x, {T = A(x)}), d(x, {A = T(x)})), where d is
    the distance from a voxel to a set. `spacing` is the voxel size along each axis of the label maps.
    """
    steps = np.array(spacing) / min(spacing)
    disputed = np.any([vote != truth for vote in votes], axis=0)
    counts = np.zeros(_FARTHEST + 1)
    for vote in votes:
        wrong = vote != truth
        bounds = np.maximum(_distance_to(truth, vote, wrong, steps), _distance_to(vote, truth, wrong, steps))
        counts += np.bincount(np.rint(bounds[bounds < _FARTHEST + 0.5]).astype(int), minlength=len(counts))
        counts[0] += np.count_nonzero(disputed & ~wrong)
    return counts


def _distance_to(labels: np.ndarray, sought: np.ndarray, where: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For the voxels `where`, the distance to the nearest voxel of `labels` that has the value `sought` there."""
    offsets = cube_offsets(np.pad((_FARTHEST / steps).astype(int), (3 - labels.ndim, 0)))
    lengths = np.linalg.norm(offsets[:, -labels.ndim :] * steps, axis=1)
    padded = np.pad(as_volume(labels), _FARTHEST, "edge")
    strides = np.array([padded[0].size, padded.shape[2], 1])
    voxels, values = (np.argwhere(as_volume(where)) + _FARTHEST) @ strides, sought[where]
    distances, pending = np.full(len(voxels), np.inf), np.arange(len(voxels))
    for index in np.argsort(lengths):
        found = padded.take(voxels[pending] + offsets[index] @ strides) == values[pending]
        distances[pending[found]] = lengths[index]
        pending = pending[~found]
    return distances


def fit_blur(counts: np.ndarray, spacing: Sequence[float]) -> tuple[float, float]:
    """The α (millimetres) and β of the kernel exp(−(‖y‖₁ / α)^β) that fits the `error_counts` by least squares.

    Each count is divided by the number of voxels at that distance R, which grows like R².
    """
    finest = min(spacing)
    steps = np.pad(np.array(spacing) / finest, (3 - len(spacing), 0), constant_values=np.inf)
    radii, steps = (_FARTHEST / steps).astype(int), np.minimum(steps, _FARTHEST + 1)
    shells = np.rint(np.linalg.norm(cube_offsets(radii) * steps, axis=1)).astype(int)
    sizes = np.bincount(shells)
    measured = counts / (counts.sum() or 1)

    def misfit(pair: tuple[float, float]) -> float:
        modelled = np.bincount(shells, blur_kernel(radii, steps, *pair).ravel())[: len(counts)]
        return float((((modelled / modelled.sum() - measured) / sizes[: len(counts)]) ** 2).sum())

    alpha, beta = min(((float(alpha), float(beta)) for alpha in _SEARCHED for beta in _SEARCHED), key=misfit)
    return in_millimetres(alpha, spacing), beta


def in_millimetres(alpha: float, spacing: Sequence[float]) -> float:
    """An α in the finest voxels as millimetres, rounded. The paper's α is for voxels of 1 mm."""
    return float(f"{np.clip(alpha * min(spacing), 0.001, 10):.3g}")
