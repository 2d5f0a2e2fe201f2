"""Twins of `registration.sampling`.

All twins of the registration round exactly as the NumPy code does (float32, the same order, no fused operations),
because an iterative registration would grow any difference into other voxels. Their indices are unsigned, which
spares numba the test for negative ones and lets the loops vectorise.
"""

import numpy as np
from numba import float32, uint32, uint64

from atlasfusion.kernels.jit import kernel

_CHUNK = 512


@kernel()
def _locate(
    positions: np.ndarray, start: int, count: int, size: int, stride: int, corners: np.ndarray, shares: np.ndarray
) -> None:
    """Add one axis's part of each cell's flat index to `corners`."""
    last, last_cell = float32(size - 1), float32(max(size - 2, 0))
    for index in range(uint64(count)):
        position = positions[uint64(start) + index]
        position = position if position > 0 else float32(0)
        position = position if position < last else last
        lower = np.floor(position)
        lower = lower if lower < last_cell else last_cell
        shares[index] = position - lower
        corners[index] += uint32(uint32(np.int32(lower)) * uint32(stride))


@kernel(inline="always")
def _between(first: float, second: float, share: float) -> float:
    return first + (second - first) * share


@kernel()
def interpolate(channels: np.ndarray, shape: tuple[int, int, int], positions: np.ndarray, out: np.ndarray) -> None:
    """Each row of `channels` is a flattened array of `shape`."""
    depth, height, width = shape
    next_x, next_y, next_z = uint64(width > 1), uint64(width * (height > 1)), uint64(width * height * (depth > 1))
    corners, shares = np.empty(_CHUNK, np.uint32), np.empty((3, _CHUNK), np.float32)
    share_z, share_y, share_x = shares[0], shares[1], shares[2]
    for start in range(0, positions.shape[1], _CHUNK):
        count = min(_CHUNK, positions.shape[1] - start)
        for index in range(count):
            corners[index] = 0
        _locate(positions[0], start, count, depth, width * height, corners, share_z)
        _locate(positions[1], start, count, height, width, corners, share_y)
        _locate(positions[2], start, count, width, 1, corners, share_x)
        for channel in range(len(channels)):
            values, result = channels[channel], out[channel]
            for index in range(uint64(count)):
                x, y = share_x[index], share_y[index]
                near = uint64(corners[index])
                far = near + next_z
                result[uint64(start) + index] = _between(
                    _between(
                        _between(values[near], values[near + next_x], x),
                        _between(values[near + next_y], values[near + next_y + next_x], x),
                        y,
                    ),
                    _between(
                        _between(values[far], values[far + next_x], x),
                        _between(values[far + next_y], values[far + next_y + next_x], x),
                        y,
                    ),
                    share_z[index],
                )


@kernel()
def resample(
    values: np.ndarray,
    shape: tuple[int, int, int],
    matrix: np.ndarray,
    displacement: np.ndarray,
    width: int,
    out: np.ndarray,
    reached: np.ndarray,
) -> None:
    """A plane at a time: `out` has the shape (planes, 1, voxels), and `displacement` (3, planes or none, voxels)."""
    count = out.shape[2]
    ys, xs, still = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    for index in range(count):
        ys[index], xs[index], still[index] = index // width, index % width, 0
    positions = np.empty((3, count), np.float32)
    for z in range(len(out)):
        along_z, along_y, along_x = still, still, still
        if displacement.shape[1]:
            along_z, along_y, along_x = displacement[0, z], displacement[1, z], displacement[2, z]
        within = reached[z]
        for index in range(count):
            within[index] = 1
        for axis in range(3):
            row = positions[axis]
            from_z, from_y, from_x, offset = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
            for index in range(count):
                row[index] = (
                    from_z * (float32(z) + along_z[index])
                    + from_y * (ys[index] + along_y[index])
                    + from_x * (xs[index] + along_x[index])
                    + offset
                )
            if shape[axis] > 1:
                end = float32(shape[axis] - 0.5)
                for index in range(count):
                    within[index] &= (row[index] >= float32(-0.5)) & (row[index] <= end)
        interpolate(values, shape, positions, out[z])
