"""Gains, radii, deconvolution and the number of atlases, tuned on a bounded sample of each left-out atlas.

The blur that deconvolution undoes, fitted to the registration error (Wang and Yushkevich, CVPR 2012).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from atlasfusion.fusion.deconvolution import blur_kernel, deconvolve
from atlasfusion.fusion.posteriors import decide
from atlasfusion.fusion.table import resolve
from atlasfusion.fusion.task import FusionTask
from atlasfusion.fusion.votes import VoteTable, WarpedAtlas, as_volume, cube_offsets
from atlasfusion.grid import Box
from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.runtime.threads import Pool, stop_if_abandoned
from atlasfusion.training.common_space import MOST_ATLASES
from atlasfusion.training.cross_validation import FOLDS, Arrays, CrossValidation, count_labels, dice_row
from atlasfusion.training.selection import UNTRAINED, FusionCache, FusionConfig

_MOST_CASES = 8
_SAMPLE_VOXELS = 100_000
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
_DECONVOLVED = (UNTRAINED, FusionConfig("majority"))
_BLURS = list(product((0.02, 0.1, 0.3, 1.0), (0.3, 0.5, 1.0)))


@dataclass(frozen=True)
class TuningResult:
    """The number of atlases to use, and the candidates for the selection by name."""

    atlases: int
    candidates: dict[str, FusionConfig]


def tune(study: CrossValidation, atlases: Sequence[Atlas], pool: Pool, progress: Progress) -> list[TuningResult]:
    """For each fold what the atlases outside it favour, and last what all favour."""
    atlases = atlases[:_MOST_CASES]
    spacing = _spacing(atlases[0])
    first = {method: _varied(FusionConfig(method), changes) for method, (changes, _) in _ROUNDS.items()}
    for base in _DECONVOLVED:
        blurs = [_deconvolved(base, in_millimetres(alpha, spacing), beta) for alpha, beta in _BLURS]
        first[f"{base.method}, deconvolved by search"] = blurs
    tried = [fusion for fusions in first.values() for fusion in fusions]
    rounds = study.each("Tuning gains", _first_round, dict.fromkeys(atlases, (tried,)), pool, progress)
    scores = {atlas: dict(zip(tried, found["fusions"], strict=True)) for atlas, found in rounds.items()}
    juries = [[atlas for atlas in rounds if study.fold(atlas) != fold] for fold in range(FOLDS + 1)]

    def best(fusions: Sequence[FusionConfig], jury: Sequence[Atlas]) -> FusionConfig:
        return max(fusions, key=lambda fusion: sum(scores[atlas][fusion] for atlas in jury))

    second = [
        {name: _varied(best(fusions, jury), _ROUNDS.get(name, ([], []))[1]) for name, fusions in first.items()}
        for jury in juries
    ]
    wanted = (fusion for options in second for fusions in options.values() for fusion in fusions[1:])
    tried = list(dict.fromkeys(wanted))
    arguments = dict.fromkeys(rounds, (tried,))
    for atlas, found in study.each("Tuning radii", _second_round, arguments, pool, progress).items():
        scores[atlas].update(zip(tried, found["fusions"], strict=True))

    tuned = []
    for jury, options in zip(juries, second, strict=True):
        candidates = {name: best(fusions, jury) for name, fusions in options.items()}
        if jury:
            blur = fit_blur(np.sum([rounds[atlas]["errors"] for atlas in jury], axis=0), spacing)
        for base in _DECONVOLVED:
            candidates[f"{base.method}, deconvolved by registration error"] = (
                _deconvolved(base, *blur) if jury else base
            )
        tuned.append(TuningResult(_fewest_atlases([rounds[atlas]["counts"] for atlas in jury], study), candidates))
    return tuned


def _spacing(atlas: Atlas) -> list[float]:
    return [float(step) for step, size in zip(atlas.grid.spacing, atlas.grid.shape, strict=True) if size > 1]


def _varied(fusion: FusionConfig, changes: Sequence[Mapping[str, Any]]) -> list[FusionConfig]:
    return list(dict.fromkeys([fusion, *(fusion.with_settings(**change) for change in changes)]))


def _deconvolved(base: FusionConfig, alpha: float, beta: float) -> FusionConfig:
    return base.with_settings(deconvolve_alpha=alpha, deconvolve_beta=beta)


def _fewest_atlases(curves: Sequence[np.ndarray], study: CrossValidation) -> int:
    """A curve has the Dice with each of `_COUNTS` atlases, then with all."""
    most = min(len(study.library.atlases), MOST_ATLASES)
    if not curves:
        return most
    *means, with_all = np.mean(curves, axis=0)
    enough = (count for count, mean in zip(_COUNTS, means, strict=True) if mean >= with_all - _AFFORDABLE_LOSS)
    return next((count for count in enough if count < most - 1), most)


def labels_by(fusion_cache: FusionCache, fusion: FusionConfig) -> np.ndarray:
    """As `fusion_cache(fusion).labels`, but a deconvolution starts from the posteriors that are cached."""
    base = FusionConfig(fusion.method, tuple(item for item in fusion.changes if not item[0].startswith("deconvolve")))
    if base == fusion:
        return fusion_cache(fusion).labels
    vote_table, fused = VoteTable(fusion_cache.warped), fusion_cache(base)
    assert fused.posteriors is not None
    task = FusionTask(fusion_cache.warped, vote_table, resolve(fusion.method, dict(fusion.changes)))
    labels = fused.labels.copy()
    labels.ravel()[vote_table.voxels] = vote_table.values[
        decide(deconvolve(task, fused.posteriors.table), vote_table)[0]
    ]
    return labels


def _first_round(study: CrossValidation, atlas: Atlas, fusions: Sequence[FusionConfig]) -> Arrays:
    def compute() -> Arrays:
        fusion_cache, truth, ranking = _sample(study, atlas)
        score = _scorer(truth, study.labels)
        scores = [score(labels_by(fusion_cache, fusion)) for fusion in fusions]
        counts = [score(fusion_cache.only(ranking[:count])(UNTRAINED).labels) for count in (*_COUNTS, MOST_ATLASES)]
        votes = [one.labels.squeeze() for one in fusion_cache.warped.atlases]
        spacing = [step for step, size in zip(fusion_cache.warped.spacing, truth.shape, strict=True) if size > 1]
        errors = error_counts(truth.squeeze(), votes, spacing)
        return {"fusions": np.array(scores), "counts": np.array(counts), "errors": errors}

    return study.remembered(atlas, ("first round", fusions), compute)


def _second_round(study: CrossValidation, atlas: Atlas, fusions: Sequence[FusionConfig]) -> Arrays:
    def compute() -> Arrays:
        fusion_cache, truth, _ = _sample(study, atlas)
        score = _scorer(truth, study.labels)
        return {"fusions": np.array([score(fusion_cache(fusion).labels) for fusion in fusions])}

    return study.remembered(atlas, ("second round", fusions), compute)


def _scorer(truth: np.ndarray, labels: Sequence[int]) -> Callable[[np.ndarray], float]:
    """A mean Dice in which the slivers that a sample cuts off its structures count little."""
    weights = np.sqrt(count_labels(truth, labels))

    def score(found: np.ndarray) -> float:
        stop_if_abandoned()
        return float(np.nansum(weights * dice_row(found, truth, labels)) / (weights.sum() or 1))

    return score


def _sample(study: CrossValidation, atlas: Atlas) -> tuple[FusionCache, np.ndarray, list[int]]:
    """A box of the case, its truth, and the atlases from the best placed to the worst."""
    case = study.case(atlas)
    warped = case.registered.for_fusion()
    box = _sample_box(warped.atlases[0].labels, int(atlas.fingerprint[:8], 16))

    def cut(array: np.ndarray | None) -> Any:
        return None if array is None else np.ascontiguousarray(array[box])

    atlases = [WarpedAtlas(one.name, cut(one.labels), cut(one.image), cut(one.reach)) for one in warped.atlases]
    ranking = np.argsort([-one.affine_similarity for one in case.registered.atlases], kind="stable").tolist()
    return FusionCache(replace(warped, atlases=atlases, target=cut(warped.target))), case.truth_in_box[box], ranking


def _sample_box(labels: np.ndarray, seed: int) -> Box:
    """Around a random labelled voxel; all of a small case."""
    sides = np.array(labels.shape)
    while sides.prod() > _SAMPLE_VOXELS:
        sides[sides.argmax()] -= 1
    labelled = np.flatnonzero(labels)
    centre = np.unravel_index(np.random.default_rng(seed).choice(labelled) if len(labelled) else 0, labels.shape)
    starts = np.clip(np.array(centre) - sides // 2, 0, labels.shape - sides)
    return tuple(slice(int(start), int(start + side)) for start, side in zip(starts, sides, strict=True))


def error_counts(truth: np.ndarray, votes: Sequence[np.ndarray], spacing: Sequence[float]) -> np.ndarray:
    """How many votes near the boundaries are wrong by at least 0, 1, ... of the finest voxels.

    The bound is the larger of the distances to the vote's label in the truth, and to the true label in the vote.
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
    distances, open_ = np.full(len(voxels), np.inf), np.arange(len(voxels))
    for index in np.argsort(lengths):
        found = padded.take(voxels[open_] + offsets[index] @ strides) == values[open_]
        distances[open_[found]] = lengths[index]
        open_ = open_[~found]
    return distances


def fit_blur(counts: np.ndarray, spacing: Sequence[float]) -> tuple[float, float]:
    """α in millimetres and β, by least squares. Each count is divided by its shell's size, which grows like R²."""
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
    """The paper's α is for voxels of 1 mm."""
    return float(f"{np.clip(alpha * min(spacing), 0.001, 10):.3g}")
