"""Twins of `registration.sampling` and `registration.filters`.

They round exactly as the NumPy code does (float32, the same order, no fused operations), because
an iterative registration would grow any difference into other voxels.
"""

import numpy as np

from atlasfusion.kernels.jit import kernel

_CHUNK = 512


@kernel()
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


@kernel()
def _locate(positions: np.ndarray, size: int, stride: int, corners: np.ndarray, shares: np.ndarray) -> None:
    """Add one axis's part of each cell's flat index to `corners`. Free of branches, so that it vectorises."""
    last, last_cell = np.float32(size - 1), np.float32(max(size - 2, 0))
    for index in range(positions.size):
        position = positions[index]
        position = position if position > 0 else np.float32(0)
        position = position if position < last else last
        lower = np.floor(position)
        lower = lower if lower < last_cell else last_cell
        shares[index] = position - lower
        corners[index] += np.uint32(np.uint32(np.int32(lower)) * np.uint32(stride))


@kernel(inline="always")
def _between(first: np.float32, second: np.float32, share: np.float32) -> np.float32:
    return first + (second - first) * share


@kernel()
def interpolate(channels: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    count, depth, height, width = channels.shape
    flat = channels.reshape(count, -1)
    next_x, next_y, next_z = int(width > 1), width * (height > 1), width * height * (depth > 1)
    corners, shares = np.empty(_CHUNK, np.uint32), np.empty((3, _CHUNK), np.float32)
    share_z, share_y, share_x = shares[0], shares[1], shares[2]
    for start in range(0, positions.shape[1], _CHUNK):
        corners[:] = 0
        _locate(positions[0, start : start + _CHUNK], depth, width * height, corners, share_z)
        _locate(positions[1, start : start + _CHUNK], height, width, corners, share_y)
        _locate(positions[2, start : start + _CHUNK], width, 1, corners, share_x)
        for channel in range(count):
            result = out[channel, start : start + _CHUNK]
            # One shifted view for each corner of a cell, named by its steps along z, y and x.
            v000 = flat[channel]
            v001, v010, v011 = v000[next_x:], v000[next_y:], v000[next_y + next_x :]
            v100, v101, v110, v111 = v000[next_z:], v001[next_z:], v010[next_z:], v011[next_z:]
            for index in range(result.size):
                at, x, y = corners[index], share_x[index], share_y[index]
                near = _between(_between(v000[at], v001[at], x), _between(v010[at], v011[at], x), y)
                far = _between(_between(v100[at], v101[at], x), _between(v110[at], v111[at], x), y)
                result[index] = _between(near, far, share_z[index])


@kernel()
def _scale(out: np.ndarray, values: np.ndarray, weight: np.float32) -> None:
    for index in range(out.size):
        out[index] = values[index] * weight


@kernel()
def _add_pair(out: np.ndarray, before: np.ndarray, after: np.ndarray, weight: np.float32) -> None:
    for index in range(out.size):
        out[index] += (before[index] + after[index]) * weight


@kernel()
def _convolve_flat(out: np.ndarray, padded: np.ndarray, weights: np.ndarray, stride: int) -> None:
    middle = (weights.size - 1) * stride
    _scale(out, padded[middle:], weights[0])
    for tap in range(1, weights.size):
        _add_pair(out, padded[middle - tap * stride :], padded[middle + tap * stride :], weights[tap])


@kernel()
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
