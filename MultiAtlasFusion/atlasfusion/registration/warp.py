"""Warps, and reading 3-D arrays through them. Positions are continuous float32 indices of shape (3, ...)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from atlasfusion.filters import interpolate_separably
from atlasfusion.grid import Grid
from atlasfusion.kernels import compiled

_CHUNK = 1 << 15  # Keeps NumPy's temporary arrays in the processor's cache.
_BACKGROUND_WEIGHT = np.float32(0.9)  # Trilinear weights wear down a convex shape; this keeps a small organ's volume.


def positions_of(matrix: np.ndarray, shape: tuple[int, ...], displacement: np.ndarray | None = None) -> np.ndarray:
    """`matrix` (4 × 4) applied to each index of `shape`, after adding its `displacement`."""
    matrix = np.ascontiguousarray(matrix, np.float32)
    positions = np.empty((3, *shape), np.float32)
    z, y, x = np.indices(shape, np.float32, sparse=True)
    if displacement is not None:
        z, y, x = z + displacement[0], y + displacement[1], x + displacement[2]
    for row, out in zip(matrix, positions, strict=False):
        np.add(row[0] * z + row[1] * y + row[2] * x, row[3], out=out)
    return positions


def inside(shape: tuple[int, ...], positions: np.ndarray) -> np.ndarray:
    """Which positions lie in the field of view. A single slice is taken to be as thick as needed."""
    within = np.ones(positions.shape[1:], bool)
    for size, along in zip(shape, positions, strict=True):
        if size > 1:
            within &= (along >= -0.5) & (along <= size - 0.5)
    return within


def interpolate(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Trilinear values of a 3-D array, or of each in a stack of them; the edge continues outward."""
    shape = values.shape[-3:]
    channels = np.ascontiguousarray(values, np.float32).reshape(-1, math.prod(shape))
    points = np.ascontiguousarray(positions, np.float32).reshape(3, -1)
    out = np.empty((len(channels), points.shape[1]), np.float32)
    if kernels := compiled("registration"):
        kernels.interpolate(channels, shape, points, out)
    else:
        for part, corners, shares in _cells(shape, points):
            for channel, result in zip(channels, out, strict=True):
                found = channel.take(corners)
                for share in shares[::-1]:
                    found = found[0::2] + (found[1::2] - found[0::2]) * share
                result[part] = found[0]
    return out.reshape(values.shape[:-3] + positions.shape[1:])


def resample(
    values: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], displacement: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A 3-D array's values at `positions_of` the other arguments, and which of those lie `inside` it."""
    if not (kernels := compiled("registration")):
        positions = positions_of(matrix, shape, displacement)
        return interpolate(values, positions), inside(values.shape, positions)
    out, reached, area = np.empty(shape, np.float32), np.empty(shape, bool), shape[1] * shape[2]
    kernels.resample(
        np.ascontiguousarray(values, np.float32).reshape(1, -1),
        values.shape,
        np.ascontiguousarray(matrix, np.float32),
        np.ascontiguousarray([] if displacement is None else displacement, np.float32).reshape(3, -1, area),
        shape[2],
        out.reshape(-1, 1, area),
        reached.view(np.uint8).reshape(-1, area),
    )
    return out, reached


def interpolate_labels(labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The label with the most trilinear weight at each position: smoother than the nearest, never a new value."""
    points = positions.reshape(3, -1)
    labels = np.ascontiguousarray(labels)
    out = np.empty(points.shape[1], labels.dtype)
    for part, corners, shares in _cells(labels.shape, points):
        found = labels.take(corners)
        mixed = np.flatnonzero((found != found[0]).any(axis=0))
        choices = found[:, mixed]
        z, y, x = (np.stack([1 - share[mixed], share[mixed]]) for share in shares)
        weights = (z[:, None, None] * y[None, :, None] * x[None, None, :]).reshape(8, -1)
        support = np.stack([((choices == choice) * weights).sum(axis=0) for choice in choices])
        support[choices == 0] *= _BACKGROUND_WEIGHT
        found[0, mixed] = choices[support.argmax(axis=0), np.arange(mixed.size)]
        out[part] = found[0]
    return out.reshape(positions.shape[1:])


def nearest(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The value of the voxel nearest to each position; the edge continues outward."""
    return values.take(np.ravel_multi_index(tuple(np.rint(positions).astype(np.intp)), values.shape, mode="clip"))


def _cells(shape: tuple[int, ...], points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, list[np.ndarray]]]:
    """For each chunk of points: the flat indices of their 8 neighbours, and their share of the way along each axis."""
    strides = (shape[1] * shape[2], shape[2], 1)
    offsets = np.array(list(product((0, 1), repeat=3))) @ (np.array(strides) * (np.array(shape) > 1))
    for start in range(0, points.shape[1], _CHUNK):
        part = slice(start, start + _CHUNK)
        first = np.zeros(points[0, part].size, np.intp)
        shares = []
        for size, stride, along in zip(shape, strides, points[:, part], strict=True):
            along = np.clip(along, 0, size - 1)
            lower = np.minimum(np.floor(along), max(size - 2, 0))
            shares.append(along - lower)
            first += lower.astype(np.intp) * stride
        yield part, first + offsets[:, None], shares


@dataclass(frozen=True, eq=False)
class Warp:
    """Takes a point of the target to the atlas: first along `displacement`, then through `affine`.

    `displacement` has shape (3, *grid.shape), in voxels of `grid`, and continues outward from the grid's edge.
    `affine` is 4 × 4, from the target's LPS millimetres to the atlas's.
    """

    affine: np.ndarray
    grid: Grid | None = None
    displacement: np.ndarray | None = None

    def scale(self, target: Grid) -> float:
        """The atlas's millimetres to one of the target's, on average over the axes along which `target` extends."""
        axes = (target.matrix[:3, :3] / target.spacing)[:, np.array(target.shape) > 1]
        return float(np.exp(np.log(np.linalg.svd(self.affine[:3, :3] @ axes, compute_uv=False)).mean()))

    def displacement_on(self, grid: Grid) -> np.ndarray:
        """The displacement at the voxels of another grid, in those voxels."""
        if self.grid is None or self.displacement is None:
            return np.zeros((3, *grid.shape), np.float32)
        to_own = np.linalg.inv(self.grid.matrix) @ grid.matrix
        if np.abs(to_own[:3, :3] - np.diag(to_own.diagonal()[:3])).max() * max(grid.shape) < 1e-4:
            own = interpolate_separably(self.displacement, to_own.diagonal()[:3], to_own[:3, 3], grid.shape)
            return own / to_own.diagonal()[:3, None, None, None].astype(np.float32)
        own = interpolate(self.displacement, positions_of(to_own, grid.shape))
        return np.einsum("ij,j...->i...", np.linalg.inv(to_own)[:3, :3].astype(np.float32), own)

    def positions(self, target: Grid, atlas: Grid) -> np.ndarray:
        """For each voxel of `target`, its continuous index in `atlas`."""
        matrix = np.linalg.inv(atlas.matrix) @ self.affine @ target.matrix
        return positions_of(matrix, target.shape, None if self.grid is None else self.displacement_on(target))


def compose(displacement: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The displacement of moving along `first` and then along `displacement`, both on one grid."""
    composed = interpolate(displacement, positions_of(np.eye(4), first.shape[1:], first))
    composed += first
    return composed


def jacobian_determinant(displacement: np.ndarray) -> np.ndarray:
    """How much each voxel's volume grows; zero or less where the warp folds."""
    field = displacement.astype(np.float32)
    (a, b, c), (d, e, f), (g, h, i) = (
        [(np.gradient(along, axis=axis) if along.shape[axis] > 1 else 0) + (axis == row) for axis in range(3)]
        for row, along in enumerate(field)
    )
    return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
