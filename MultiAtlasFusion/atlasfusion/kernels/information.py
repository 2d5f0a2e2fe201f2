"""Twin of `fusion.similarity.entropy_terms`. It slides the histograms along x instead of filling them anew."""

import numpy as np
from numba import uint64

from atlasfusion.kernels.jit import kernel


@kernel()
def _count(counts: np.ndarray, cells: np.ndarray, position: int, steps: np.ndarray, change: int) -> None:
    # Atlases innermost: neighbours often share a bin, and one counter cannot be raised twice at once.
    for step in steps:
        voxel = uint64(position + step)
        for atlas in range(cells.shape[1]):
            counts[atlas, cells[voxel, atlas]] += change


@kernel()
def entropy_terms(
    cells: np.ndarray, positions: np.ndarray, steps: np.ndarray, bins: int, x_log_x: np.ndarray
) -> np.ndarray:
    ends = np.ones(len(steps) + 1, np.bool_)
    for i in range(1, len(steps)):
        ends[i] = steps[i] != steps[i - 1] + 1
    trailing, leading = steps[ends[:-1]], steps[ends[1:]]
    terms = np.empty((len(positions), cells.shape[1], 3))
    counts, theirs = np.zeros((cells.shape[1], bins * bins + 1), np.int32), np.zeros(bins, np.int32)
    for voxel in range(len(positions)):
        if voxel and (positions[voxel] - positions[voxel - 1]) * 2 * len(leading) < len(steps):
            for position in range(positions[voxel - 1], positions[voxel]):
                _count(counts, cells, position, trailing, -1)
                _count(counts, cells, position + 1, leading, 1)
        else:
            counts[:] = 0
            _count(counts, cells, positions[voxel], steps, 1)
        for atlas in range(cells.shape[1]):
            own_term = their_term = joint_term = x_log_x[len(steps) - counts[atlas, bins * bins]]
            for row in range(bins):
                own, row_term = 0, 0.0
                for column in range(bins):
                    count = counts[atlas, uint64(row * bins + column)]
                    own += count
                    theirs[column] += count
                    row_term += x_log_x[uint64(count)]
                own_term -= x_log_x[own]
                joint_term -= row_term
            for column in range(bins):
                their_term -= x_log_x[theirs[column]]
                theirs[column] = 0
            terms[voxel, atlas, 0], terms[voxel, atlas, 1], terms[voxel, atlas, 2] = own_term, their_term, joint_term
    return terms
