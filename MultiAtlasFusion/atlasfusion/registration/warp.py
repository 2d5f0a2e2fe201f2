"""The outcome of one registration."""

from dataclasses import dataclass

import numpy as np

from atlasfusion.grid import Grid
from atlasfusion.registration.sampling import interpolate, positions_of


@dataclass(frozen=True, eq=False)
class Warp:
    """Takes a point of the target to the atlas: first along `displacement`, then through `affine`.

    `displacement` has shape (3, *grid.shape), in voxels of `grid`, and continues outward from the grid's edge.
    `affine` is 4 × 4, from the target's LPS millimetres to the atlas's.
    """

    affine: np.ndarray
    grid: Grid | None = None
    displacement: np.ndarray | None = None

    def displacement_on(self, grid: Grid) -> np.ndarray:
        """The displacement at the voxels of another grid, in those voxels."""
        if self.grid is None or self.displacement is None:
            return np.zeros((3, *grid.shape), np.float32)
        to_own = np.linalg.inv(self.grid.matrix) @ grid.matrix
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
