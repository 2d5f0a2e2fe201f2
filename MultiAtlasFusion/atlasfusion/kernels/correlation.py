"""Twins of the steps of `registration.correlation`, on flat arrays. They round as `kernels.sampling` describes."""

import numpy as np
from numba import float32

from atlasfusion.kernels.jit import kernel


@kernel()
def products(fixed: np.ndarray, moving: np.ndarray, out: np.ndarray) -> None:
    plain, squares, mixed = out[0], out[1], out[2]
    for i in range(len(moving)):
        value = moving[i]
        plain[i], squares[i], mixed[i] = value, value * value, value * fixed[i]


@kernel()
def centre(sums: np.ndarray, fixed_mean: np.ndarray, flat_variance: float) -> None:
    mean, variance, covariance = sums[0], sums[1], sums[2]
    for i in range(len(mean)):
        variance[i] = abs(variance[i] - mean[i] * mean[i]) + flat_variance
    for i in range(len(mean)):
        shared = covariance[i] - mean[i] * fixed_mean[i]
        covariance[i] = shared if shared > 0 else float32(0)


@kernel()
def terms(
    moments: np.ndarray, fixed_mean: np.ndarray, fixed_variance: np.ndarray, counted: np.ndarray, out: np.ndarray
) -> None:
    mean, variance, covariance = moments[0], moments[1], moments[2]
    of_fixed, of_moving, constant = out[0], out[1], out[2]
    for i in range(len(mean)):
        gain = covariance[i] / variance[i]
        first = gain / fixed_variance[i] * float32(counted[i])
        of_fixed[i], of_moving[i] = first, first * gain
    for i in range(len(mean)):
        constant[i] = of_moving[i] * mean[i] - of_fixed[i] * fixed_mean[i]


@kernel()
def gather(sums: np.ndarray, fixed: np.ndarray, moving: np.ndarray, counted: np.ndarray) -> None:
    of_fixed, of_moving, slope = sums[0], sums[1], sums[2]
    for i in range(len(slope)):
        slope[i] = (slope[i] + (of_fixed[i] * fixed[i] - of_moving[i] * moving[i])) * float32(counted[i])
    for i in range(len(slope)):
        of_moving[i] *= float32(counted[i])
