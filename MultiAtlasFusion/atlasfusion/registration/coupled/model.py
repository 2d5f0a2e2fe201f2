"""The Markov random field of one round. All costs already carry their term's weight.

The last axis of an array over states is `padded`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atlasfusion.kernels.rows import WIDTH


class VoxelNodes(NamedTuple):
    """The voxels' nodes, and their edges to the control points. A tuple, so that the kernels take it whole.

    The candidate labels of voxel x have the costs `appearance[starts[x] : starts[x + 1]]`. With control point
    `points[x, c]` of atlas k in state d, the atlas says candidate `said[x, k, d]`, and any other costs
    `coupling * support[x, c] * trust[x, k, d]`. Every atlas has the same lattice, so `points` holds for all.
    """

    starts: np.ndarray
    appearance: np.ndarray
    points: np.ndarray
    support: np.ndarray
    said: np.ndarray
    trust: np.ndarray
    coupling: float


@dataclass(frozen=True, eq=False)
class Model:
    """`matching` is (atlases, z, y, x, states), `smoothness` (states, states) and symmetric; both are float32.

    Without `voxels` this is the decoupled baseline.
    """

    matching: np.ndarray
    smoothness: np.ndarray
    voxels: VoxelNodes | None = None


def padded(array: np.ndarray) -> np.ndarray:
    """Widened to the kernels' rows by repeating state 0, which changes no minimum."""
    states = np.arange(WIDTH)
    return np.ascontiguousarray(array.take(states * (states < array.shape[-1]), axis=-1))


def grid_energy(costs: np.ndarray, smoothness: np.ndarray, states: np.ndarray) -> float:
    """The control points' own `costs` in `states` (atlases, z, y, x), and the smoothness between neighbours."""
    total = np.take_along_axis(costs, states[..., None], axis=-1).sum(dtype=float)
    for axis in (1, 2, 3):
        along = np.moveaxis(states, axis, 0)
        total += smoothness[along[:-1], along[1:]].sum(dtype=float)
    return float(total)
