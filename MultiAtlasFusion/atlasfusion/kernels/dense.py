"""Twins of the steps of `registration.dense`, on flat arrays. They round as `kernels.sampling` describes."""

import numpy as np
from numba import float32, uint64

from atlasfusion.kernels.filters import plane_gradient
from atlasfusion.kernels.jit import kernel


@kernel()
def forces(
    moved: np.ndarray,
    shape: tuple[int, int, int],
    slope: np.ndarray,
    curvature: np.ndarray,
    metric: np.ndarray,
    out: np.ndarray,
) -> None:
    area = shape[1] * shape[2]
    slopes = np.empty((3, area), np.float32)
    along_z, along_y, along_x, stiffness = slopes[0], slopes[1], slopes[2], out[3]
    in_z, in_y, in_x = metric[0], metric[1], metric[2]
    for z in range(shape[0]):
        plane_gradient(moved, shape, z, slopes)
        start = uint64(z * area)
        for axis in range(3):
            pull, along, weight = out[axis], slopes[axis], metric[axis]
            for i in range(uint64(area)):
                pull[start + i] = along[i] * weight * slope[start + i]
        for i in range(uint64(area)):
            length = along_z[i] * (along_z[i] * in_z) + along_y[i] * (along_y[i] * in_y)
            stiffness[start + i] = (length + along_x[i] * (along_x[i] * in_x)) * curvature[start + i]


@kernel()
def accelerate(pulls: np.ndarray, step: np.ndarray, rate: float, momentum: float, damping: float) -> None:
    stiffness, along_z, along_y, along_x = pulls[3], step[0], step[1], step[2]
    for i in range(len(stiffness)):
        stiffness[i] = rate / (stiffness[i] + damping)
    for axis in range(3):
        pull, along = pulls[axis], step[axis]
        for i in range(len(along)):
            along[i] = along[i] * momentum + pull[i] * stiffness[i]
    for i in range(len(stiffness)):
        length = np.sqrt(along_z[i] * along_z[i] + along_y[i] * along_y[i] + along_x[i] * along_x[i])
        share = float32(1) / (length if length > 1 else float32(1))
        along_z[i], along_y[i], along_x[i] = along_z[i] * share, along_y[i] * share, along_x[i] * share


@kernel()
def advance(displacement: np.ndarray, shape: tuple[int, int, int], step: np.ndarray, out: np.ndarray) -> None:
    area = shape[1] * shape[2]
    slopes = np.empty((3, area), np.float32)
    by_z, by_y, by_x, step_z, step_y, step_x = slopes[0], slopes[1], slopes[2], step[0], step[1], step[2]
    for z in range(shape[0]):
        start = uint64(z * area)
        for axis in range(3):
            along, own, result = displacement[axis], step[axis], out[axis]
            plane_gradient(along, shape, z, slopes)
            for i in range(uint64(area)):
                change = by_z[i] * step_z[start + i] + by_y[i] * step_y[start + i] + by_x[i] * step_x[start + i]
                result[start + i] = along[start + i] + own[start + i] + change
