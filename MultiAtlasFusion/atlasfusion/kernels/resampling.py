"""Twins of `registration.sampling` and `registration.filters`.

They round exactly as the NumPy code does (float32, the same order, no fused operations), because
an iterative registration would grow any difference into other voxels.
"""

import numpy as np
from numba import njit

_kernel = njit(nogil=True, cache=True, error_model="numpy")


@_kernel
def displace(matrix: np.ndarray, displacement: np.ndarray, out: np.ndarray) -> None:
    for z in range(out.shape[1]):
        for y in range(out.shape[2]):
            along_z, along_y, along_x = displacement[0, z, y], displacement[1, z, y], displacement[2, z, y]
            for axis in range(3):
                row = out[axis, z, y]
                from_z, from_y, from_x, offset = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
                for x in range(row.size):
                    row[x] = (
                        from_z * (np.float32(z) + along_z[x])
                        + from_y * (np.float32(y) + along_y[x])
                        + from_x * (np.float32(x) + along_x[x])
                        + offset
                    )


@njit(inline="always")
def _cell(position: np.float32, size: int) -> tuple[np.uint64, np.float32]:
    position = min(max(position, np.float32(0)), np.float32(size - 1))
    lower = min(np.int32(position), np.int32(max(size - 2, 0)))
    return np.uint64(lower), position - np.float32(lower)


@njit(inline="always")
def _between(first: np.float32, second: np.float32, share: np.float32) -> np.float32:
    return first + (second - first) * share


@_kernel
def interpolate(channels: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    count, depth, height, width = channels.shape
    flat = channels.reshape(count, -1)
    row, plane = np.uint64(width), np.uint64(width * height)
    next_x, next_y, next_z = np.uint64(width > 1), row * np.uint64(height > 1), plane * np.uint64(depth > 1)
    for index in range(positions.shape[1]):
        z, share_z = _cell(positions[0, index], depth)
        y, share_y = _cell(positions[1, index], height)
        x, share_x = _cell(positions[2, index], width)
        near = z * plane + y * row + x
        far = near + next_z
        for channel in range(count):
            near_low = _between(flat[channel, near], flat[channel, near + next_x], share_x)
            near_high = _between(flat[channel, near + next_y], flat[channel, near + next_y + next_x], share_x)
            far_low = _between(flat[channel, far], flat[channel, far + next_x], share_x)
            far_high = _between(flat[channel, far + next_y], flat[channel, far + next_y + next_x], share_x)
            out[channel, index] = _between(
                _between(near_low, near_high, share_y), _between(far_low, far_high, share_y), share_z
            )


@_kernel
def _scale(out: np.ndarray, values: np.ndarray, weight: np.float32) -> None:
    for index in range(out.size):
        out[index] = values[index] * weight


@_kernel
def _add_pair(out: np.ndarray, before: np.ndarray, after: np.ndarray, weight: np.float32) -> None:
    for index in range(out.size):
        out[index] += (before[index] + after[index]) * weight


@_kernel
def _convolve_flat(out: np.ndarray, padded: np.ndarray, weights: np.ndarray, stride: int) -> None:
    middle = (weights.size - 1) * stride
    _scale(out, padded[middle:], weights[0])
    for tap in range(1, weights.size):
        _add_pair(out, padded[middle - tap * stride :], padded[middle + tap * stride :], weights[tap])


@_kernel
def convolve(
    channels: np.ndarray, along_z: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, out: np.ndarray
) -> None:
    """One padded plane at a time, so that every pass is a long flat loop that stays in the cache."""
    count, depth, height, width = channels.shape
    pad_y, pad_x = along_y.size - 1, along_x.size - 1
    wide = width + 2 * pad_x
    tall = np.empty((height + 2 * pad_y) * width, np.float32)
    plane = np.empty(height * width, np.float32)
    broad = np.empty(height * wide, np.float32)
    done = np.empty(height * wide - 2 * pad_x, np.float32)
    middle = tall[pad_y * width : (pad_y + height) * width]
    one = np.float32(1)
    for channel in range(count):
        planes = channels[channel].reshape(depth, -1)
        for z in range(depth):
            _scale(middle, planes[z], along_z[0])
            for tap in range(1, along_z.size):
                _add_pair(middle, planes[max(z - tap, 0)], planes[min(z + tap, depth - 1)], along_z[tap])
            for y in range(pad_y):
                _scale(tall[y * width : (y + 1) * width], middle, one)
                _scale(tall[(pad_y + height + y) * width :][:width], middle[(height - 1) * width :], one)
            _convolve_flat(plane, tall, along_y, width)
            for y in range(height):
                source, start = np.uint64(y * width), np.uint64(y * wide)
                for x in range(np.uint64(width)):
                    broad[start + np.uint64(pad_x) + x] = plane[source + x]
                for x in range(np.uint64(pad_x)):
                    broad[start + x] = plane[source]
                    broad[start + np.uint64(pad_x + width) + x] = plane[source + np.uint64(width - 1)]
            _convolve_flat(done, broad, along_x, 1)
            for y in range(height):
                start = np.uint64(y * wide)
                for x in range(np.uint64(width)):
                    out[channel, z, y, x] = done[start + x]
