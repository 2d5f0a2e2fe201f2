"""A lattice of cubic B-spline control points over an array, and the displacements that they may take."""

from itertools import product

import numpy as np

STEPS_EACH_WAY = 6


class Lattice:
    """Points `spacing` voxels apart, from one before the array to two beyond it; one along an axis of one slice."""

    def __init__(self, shape: tuple[int, ...], spacing: np.ndarray) -> None:
        self.spacing = spacing
        self.axes = [axis for axis, size in enumerate(shape) if size > 1]
        self.bases = [_basis(size, step) for size, step in zip(shape, spacing, strict=True)]
        self.shape = tuple(len(basis) for basis in self.bases)

    def states(self, reach: float) -> np.ndarray:
        """The displacements, one a row in voxels: zero, then 12 along each axis, up to `reach` lattice spacings."""
        lengths = np.arange(1, STEPS_EACH_WAY + 1) * reach / STEPS_EACH_WAY
        steps = np.outer(lengths, [1, -1]).ravel()
        return np.vstack([np.zeros(3), *(np.outer(steps, np.diag(self.spacing)[axis]) for axis in self.axes)])

    def spread(self, displacements: np.ndarray) -> np.ndarray:
        """The field (3, ...) at the voxels, from the points' displacements (z, y, x, 3)."""
        bases = [basis.T for basis in self.bases]
        return np.stack([_apply(bases, displacements[..., axis].astype(np.float32)) for axis in range(3)])

    def gatherer(self, strides: np.ndarray) -> list[np.ndarray]:
        """For `gather`, on an array that holds only every `strides`-th voxel."""
        return [np.ascontiguousarray(basis[:, ::stride]) for basis, stride in zip(self.bases, strides, strict=True)]

    def nearest_points(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at the corners of each voxel's cell, as flat indices, and their weights scaled to sum 1.

        `voxels` is (3, count). The 56 outer points of a voxel's support hold little of its weight each.
        """
        cells = [(voxels[axis] / self.spacing[axis]).astype(np.intp) for axis in range(3)]
        points, weights = [], []
        for corner in product(*[(1, 2) if axis in self.axes else (0,) for axis in range(3)]):
            indices = [cell + offset for cell, offset in zip(cells, corner, strict=True)]
            points.append(np.ravel_multi_index(indices, self.shape).astype(np.int32))
            weights.append(np.prod([self.bases[axis][indices[axis], voxels[axis]] for axis in range(3)], axis=0))
        return np.stack(points, axis=1), np.stack(weights, axis=1) / np.sum(weights, axis=0)[:, None]


def gather(gatherer: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """The weighted sum of `values` over each point's support."""
    return _apply(gatherer, values)


def _apply(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    along_z, along_y, along_x = matrices
    return along_y @ (along_z @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:]) @ along_x.T


def _basis(size: int, spacing: float) -> np.ndarray:
    """The weight of each point (row) at each voxel (column)."""
    if size == 1:
        return np.ones((1, 1), np.float32)
    distance = np.abs(np.arange(-1, int((size - 1) / spacing) + 3)[:, None] - np.arange(size) / spacing)
    return ((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6).astype(np.float32)
