"""Twins of `registration.filters`, which round as `kernels.sampling` describes."""

import numpy as np
from numba import float32, uint64

from atlasfusion.kernels.jit import kernel


@kernel()
def _weigh(
    source: np.ndarray,
    middle: int,
    lowest: int,
    highest: int,
    stride: int,
    weights: np.ndarray,
    out: np.ndarray,
    start: int,
    count: int,
) -> None:
    """Weigh the runs of `source` around the run at `middle`; none begins outside `lowest` to `highest`.

    Two pairs of runs a pass, which halves the passes over `out`. A missing pair has the weight zero.
    """
    own, first, centre = uint64(middle), uint64(start), weights[0]
    for tap in range(1, max(len(weights), 2), 2):
        near = weights[tap] if tap < len(weights) else float32(0)
        far = weights[tap + 1] if tap + 1 < len(weights) else float32(0)
        a, b = uint64(max(middle - tap * stride, lowest)), uint64(min(middle + tap * stride, highest))
        c, d = uint64(max(middle - (tap + 1) * stride, lowest)), uint64(min(middle + (tap + 1) * stride, highest))
        if tap == 1:
            for i in range(uint64(count)):
                total = source[own + i] * centre + (source[a + i] + source[b + i]) * near
                out[first + i] = total + (source[c + i] + source[d + i]) * far
        else:
            for i in range(uint64(count)):
                total = out[first + i] + (source[a + i] + source[b + i]) * near
                out[first + i] = total + (source[c + i] + source[d + i]) * far


@kernel()
def convolve(
    values: np.ndarray,
    shape: tuple[int, int, int],
    along_z: np.ndarray,
    along_y: np.ndarray,
    along_x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Flat stacks of `shape`, one padded plane at a time, so that every pass is a long loop within the cache."""
    depth, height, width = shape
    pad_y, pad_x, area = len(along_y) - 1, len(along_x) - 1, height * width
    wide, top = width + 2 * pad_x, pad_y * width
    tall, plane = np.empty(area + 2 * top, np.float32), np.empty(area, np.float32)
    broad, done = np.empty(height * wide, np.float32), np.empty(height * wide, np.float32)
    for index in range(len(values) // area):
        lowest = index // depth * depth * area
        _weigh(values, index * area, lowest, lowest + (depth - 1) * area, area, along_z, tall, top, area)
        for y in range(pad_y):
            for x in range(uint64(width)):
                tall[uint64(y * width) + x] = tall[uint64(top) + x]
                tall[uint64(top + area + y * width) + x] = tall[uint64(top + area - width) + x]
        _weigh(tall, top, np.int64(0), 2 * top, width, along_y, plane, np.int64(0), area)
        for y in range(height):
            source, start = uint64(y * width), uint64(y * wide)
            left, right = plane[source], plane[source + uint64(width - 1)]
            for x in range(uint64(width)):
                broad[start + uint64(pad_x) + x] = plane[source + x]
            for x in range(uint64(pad_x)):
                broad[start + x], broad[start + uint64(pad_x + width) + x] = left, right
        _weigh(broad, pad_x, np.int64(0), 2 * pad_x, np.int64(1), along_x, done, np.int64(0), len(done) - 2 * pad_x)
        for y in range(height):
            source, start = uint64(y * wide), uint64(index * area + y * width)
            for x in range(uint64(width)):
                out[start + x] = done[source + x]


@kernel()
def plane_gradient(values: np.ndarray, shape: tuple[int, int, int], z: int, out: np.ndarray) -> None:
    """`gradient` in one plane of flat `values`; `out` has the shape (3, voxels of a plane)."""
    depth, height, width = shape
    area = height * width
    for axis in range(3):
        stride = area if axis == 0 else width if axis == 1 else 1
        row, margin = out[axis], stride if axis else 0 if 0 < z < depth - 1 else area
        after, before = uint64(z * area + margin + stride), uint64(z * area + margin - stride)
        for i in range(uint64(max(area - 2 * margin, 0))):
            row[uint64(margin) + i] = (values[after + i] - values[before + i]) * float32(0.5)
        for i in range(uint64(margin)):
            row[i] = row[uint64(area - margin) + i] = 0
    for y in range(height):
        out[2, uint64(y * width)] = out[2, uint64(y * width + width - 1)] = 0
