"""The blur that deconvolution undoes, fitted to the registration error (Wang and Yushkevich, CVPR 2012)."""

from collections.abc import Sequence

import numpy as np

from atlasfusion.fusion.ballot import as_volume, cube_offsets
from atlasfusion.fusion.deconvolution import blur_kernel

_FARTHEST = 4  # Errors are counted up to this many of the finest voxels.
_SEARCHED = np.arange(1, 51) / 50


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
