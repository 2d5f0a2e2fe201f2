"""Separable filters on float32 3-D arrays, or stacks of them. The edge continues outward."""

from collections.abc import Iterable

import numpy as np

from atlasfusion.kernels import compiled

# One array an axis: the weight of the middle voxel, then of the pairs 1, 2, ... voxels away.
SeparableKernel = list[np.ndarray]


def box_window(radii: Iterable[int]) -> SeparableKernel:
    """The mean over 2r + 1 voxels along each axis."""
    return [np.full(radius + 1, 1 / (2 * radius + 1), np.float32) for radius in radii]


def gaussian_window(sigmas: Iterable[float]) -> SeparableKernel:
    """A Gaussian of that many voxels along each axis, cut at 2.5 σ."""
    window = []
    for sigma in sigmas:
        weights = np.exp(-0.5 * (np.arange(int(2.5 * sigma + 0.5) + 1) / max(sigma, 1e-3)) ** 2)
        window.append((weights / (2 * weights.sum() - 1)).astype(np.float32))
    return window


def flat(stack: np.ndarray) -> np.ndarray:
    """A contiguous stack of arrays with each as one row, as the kernels take it."""
    return stack.reshape(len(stack), -1)


def convolve(values: np.ndarray, window: SeparableKernel) -> np.ndarray:
    """An array (z, y, x), or each in a stack of them, filtered along its three axes."""
    channels = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-3:])
    out = np.empty_like(channels)
    if kernels := compiled("registration"):
        kernels.convolve(channels.ravel(), values.shape[-3:], *window, out.ravel())
    else:
        for index, channel in enumerate(channels):
            for axis, weights in enumerate(window):
                channel = _convolve_axis(channel, weights, axis)
            out[index] = channel
    return out.reshape(values.shape)


def _convolve_axis(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Sums of shifted flat views, which run several times faster than scipy's line-by-line filters."""
    radius, size = len(weights) - 1, values.shape[axis]
    padded = values.take(np.clip(np.arange(-radius, size + radius), 0, size - 1), axis)
    stride = int(np.prod(padded.shape[axis + 1 :]))
    flat, out = padded.ravel(), np.empty_like(padded)
    middle, length = radius * stride, padded.size - 2 * radius * stride
    total = np.multiply(flat[middle : middle + length], weights[0], out=out.ravel()[:length])
    pair = np.empty_like(total)
    for tap in range(1, radius + 1):
        np.add(flat[middle - tap * stride :][:length], flat[middle + tap * stride :][:length], out=pair)
        pair *= weights[tap]
        total += pair
    return out[(slice(None),) * axis + (slice(size),)]


def gradient(values: np.ndarray) -> np.ndarray:
    """Central differences a voxel, as (3, ...); zero on the faces, and so along an axis of one slice."""
    out = np.zeros((3, *values.shape), np.float32)
    np.subtract(values[2:], values[:-2], out=out[0, 1:-1])
    np.subtract(values[:, 2:], values[:, :-2], out=out[1, :, 1:-1])
    flat = np.ascontiguousarray(values).ravel()
    np.subtract(flat[2:], flat[:-2], out=out[2].ravel()[1:-1])
    out[2, :, :, 0] = out[2, :, :, -1] = 0
    out *= 0.5
    return out


def shrink(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The same field of view in `shape` voxels, smoothed so that nothing aliases."""
    for axis, (old, new) in enumerate(zip(values.shape, shape, strict=True)):
        if new == old:
            continue
        factor = old / new
        centres = (np.arange(new) + 0.5) * factor - 0.5
        sigma = max(0.42 * factor, 0.5)
        reach = int(np.ceil(2 * sigma))
        taps = np.floor(centres).astype(int) + np.arange(1 - reach, reach + 1)[:, None]
        weights = np.exp(-0.5 * ((taps - centres) / sigma) ** 2)
        weights = (weights / weights.sum(axis=0)).astype(np.float32).reshape(len(taps), new, *(1,) * (2 - axis))
        total = values.take(taps[0], axis, mode="clip") * weights[0]
        for tap, weight in zip(taps[1:], weights[1:], strict=True):
            total += values.take(tap, axis, mode="clip") * weight
        values = total
    return values


def interpolate_separably(
    values: np.ndarray, steps: np.ndarray, starts: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Trilinear values of an array or a stack, at `starts + steps × index` for each index of `shape`."""
    values = values.astype(np.float32, copy=False)
    for axis in (-1, -2, -3):
        places = np.clip(starts[axis] + steps[axis] * np.arange(shape[axis]), 0, values.shape[axis] - 1)
        below = np.floor(places + 1e-6).astype(int)
        fractions = (places - below).astype(np.float32).reshape(-1, *(1,) * (-1 - axis))
        lower = values.take(below, axis)
        if np.abs(fractions).max() > 1e-6:
            upper = values.take(below + 1, axis, mode="clip")
            upper -= lower
            upper *= fractions
            lower += upper
        values = lower
    return values
