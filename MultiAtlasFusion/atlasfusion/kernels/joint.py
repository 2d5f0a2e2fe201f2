"""Twins of `patch_distances`, `joint_weights` and `spread_votes` in `fusion.patches`."""

import numpy as np
from numba import uint64

from atlasfusion.kernels.jit import kernel

# Sums may be reordered, which lets them run in vector registers; in float64 that changes no label.
_REORDER = {"reassoc", "contract"}


@kernel(fastmath=_REORDER)
def _read_z_scores(image: np.ndarray, centre: int, steps: np.ndarray, flat_variance: float, patch: np.ndarray) -> None:
    count = len(steps)
    for i in range(count):
        patch[i] = image[uint64(centre + steps[i])]
    mean = variance = 0.0
    for i in range(count):
        mean += patch[i]
    mean /= count
    for i in range(count):
        variance += (patch[i] - mean) * (patch[i] - mean)
    variance /= count
    scale = 1 / np.sqrt(variance) if variance > flat_variance else 0.0
    for i in range(count):
        patch[i] = (patch[i] - mean) * scale


@kernel(fastmath=_REORDER)
def patch_distances(
    target: np.ndarray,
    images: np.ndarray,
    centres: np.ndarray,
    found: np.ndarray,
    steps: np.ndarray,
    flat_variance: float,
) -> np.ndarray:
    distances, own, theirs = np.empty(found.shape), np.empty(len(steps)), np.empty(len(steps))
    for voxel in range(len(centres)):
        _read_z_scores(target, centres[voxel], steps, flat_variance, own)
        for k in range(found.shape[1]):
            _read_z_scores(images[k], found[voxel, k], steps, flat_variance, theirs)
            product = 0.0
            for i in range(len(steps)):
                product += own[i] * theirs[i]
            distances[voxel, k] = 2 - 2 * product / len(steps)
    return distances


@kernel(fastmath=_REORDER)
def _solve(system: np.ndarray, solution: np.ndarray) -> None:
    """Gaussian elimination; the last column is the right side. It pivots, as a fractional β can make M indefinite."""
    size = len(solution)
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            if abs(system[row, column]) > abs(system[pivot, column]):
                pivot = row
        for i in range(uint64(column), uint64(size + 1)):
            system[column, i], system[pivot, i] = system[pivot, i], system[column, i]
        for row in range(column + 1, size):
            factor = system[row, column] / system[column, column]
            for i in range(uint64(column + 1), uint64(size + 1)):
                system[row, i] -= factor * system[column, i]
    for row in range(size - 1, -1, -1):
        rest = system[row, size]
        for i in range(uint64(row + 1), uint64(size)):
            rest -= system[row, i] * solution[i]
        solution[row] = rest / system[row, row]


@kernel(fastmath=_REORDER)
def joint_weights(
    target: np.ndarray,
    images: np.ndarray,
    centres: np.ndarray,
    found: np.ndarray,
    voting: np.ndarray,
    steps: np.ndarray,
    alpha: float,
    beta: float,
    flat_variance: float,
) -> np.ndarray:
    atlases, count = found.shape[1], len(steps)
    padded = (count + 15) // 16 * 16  # Zeros up to a whole number of vectors.
    weights, system = np.empty(found.shape), np.empty((atlases, atlases + 1))
    own, errors = np.zeros(padded), np.zeros((atlases, padded))
    for voxel in range(len(centres)):
        _read_z_scores(target, centres[voxel], steps, flat_variance, own)
        for k in range(atlases):
            _read_z_scores(images[k], found[voxel, k], steps, flat_variance, errors[k])
            votes = 1.0 if voting[voxel, k] else 0.0
            for i in range(padded):
                errors[k, i] = abs(errors[k, i] - own[i]) * votes
            for j in range(k + 1):
                shared = 0.0
                for i in range(padded):
                    shared += errors[k, i] * errors[j, i]
                shared /= count
                system[k, j] = system[j, k] = shared * shared if beta == 2 else shared**beta
            system[k, k] += alpha
            system[k, atlases] = votes
        _solve(system, weights[voxel])
        total = 0.0
        for k in range(atlases):
            total += weights[voxel, k]
        for k in range(atlases):
            weights[voxel, k] /= total
    return weights


@kernel()
def spread_votes(
    columns: np.ndarray,
    centres: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    receivers: np.ndarray,
    scores: np.ndarray,
) -> None:
    rows, heard_steps = np.empty(len(steps), np.uint64), np.empty(len(steps), np.int64)
    for voxel in range(len(centres)):
        heard = 0
        for step in steps:
            row = receivers[uint64(centres[voxel] + step)]
            rows[heard], heard_steps[heard] = row, step
            heard += row >= 0
        for k in range(found.shape[1]):
            weight, centre = weights[voxel, k], found[voxel, k]
            for i in range(heard):
                scores[rows[i], uint64(columns[k, uint64(centre + heard_steps[i])])] += weight
