"""How well two label arrays on one grid agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasfusion.grid import Box
from atlasfusion.io.values import label_counts


@dataclass(frozen=True)
class SurfaceDistances:
    """`masd` is the mean of the two directed means; `hd95` the larger of the two directed 95th percentiles."""

    masd: float
    hd95: float


def dice_by_label(first: np.ndarray, second: np.ndarray) -> dict[int, float]:
    """Dice of each label that either array has, the background aside."""
    counts = label_counts(first), label_counts(second)
    shared = label_counts(np.where(first == second, first, 0))
    return {
        label: 2 * shared.get(label, 0) / (counts[0].get(label, 0) + counts[1].get(label, 0))
        for label in sorted(counts[0].keys() | counts[1].keys())
    }


def recognition_rate(first: np.ndarray, second: np.ndarray) -> float:
    """The share of voxels, background included, with the same label in both."""
    return int(np.count_nonzero(first == second)) / first.size


def count_regions(mask: np.ndarray) -> int:
    """Connected regions, where touching corners connect (26 neighbours in 3-D)."""
    from scipy import ndimage  # Slow to import, and a run without a reference measures nothing.

    return int(ndimage.label(mask, np.ones((3,) * mask.ndim))[1])


def surface_voxels(mask: np.ndarray, box: Box, shape: Sequence[int]) -> np.ndarray:
    """The indices of the voxels that have a face to the outside. `mask` is the part `box` of an array of `shape`.

    The edge of the image counts as outside, except across a single slice, which is measured like a 2-D image.
    """
    mask = mask.astype(bool, copy=False)
    inner = mask.copy()
    for axis in range(mask.ndim):
        if shape[axis] > 1 or max(shape) == 1:
            kept, source = np.moveaxis(inner, axis, 0), np.moveaxis(mask, axis, 0)
            kept[1:] &= source[:-1]
            kept[:-1] &= source[1:]
            kept[[0, -1]] = False
    return np.argwhere(mask & ~inner) + [axis.start for axis in box]


def point_distances(first: np.ndarray, second: np.ndarray) -> SurfaceDistances:
    """Distances between two surfaces, each given as one position a row."""
    from scipy.spatial import KDTree

    directed = [
        KDTree(to, balanced_tree=False, compact_nodes=False).query(start)[0]
        for start, to in ((first, second), (second, first))
    ]
    masd = float(np.mean([distances.mean() for distances in directed]))
    return SurfaceDistances(masd, max(float(np.percentile(distances, 95)) for distances in directed))
