"""The coupled model's forest: its cube statistics, and its trees. There is no NumPy twin."""

from typing import Any

import numpy as np

from atlasfusion.kernels.jit import kernel

BINS = 64
BIN_WIDTH = 0.125  # The bins are centred on 0, so they span four standard deviations each way.


@kernel(fastmath=True)
def cube_statistics(
    values: np.ndarray, bins: np.ndarray, centres: np.ndarray, offsets: np.ndarray, stops: np.ndarray, out: np.ndarray
) -> None:
    """Median, entropy, standard deviation, kurtosis and skewness, in `out` (centres, cubes, 5).

    `values` and their `bins` are flat. A cube is `offsets[:stop]` from the centre, so each holds the one before it.
    """
    histogram, logarithms = np.empty(BINS, np.int32), np.log(np.arange(1, len(offsets) + 1))
    for row, centre in enumerate(centres):
        histogram.fill(0)
        start, first, second, third, fourth = 0, 0.0, 0.0, 0.0, 0.0
        for cube, count in enumerate(stops):
            for index in range(start, count):
                voxel = np.uint64(centre + offsets[index])
                histogram[bins[voxel]] += 1
                value = np.float64(values[voxel] - values[centre])
                square = value * value
                first, second = first + value, second + square
                third, fourth = third + square * value, fourth + square * square
            start, below, entropy = count, 0, 0.0
            for which in range(BINS):
                found = histogram[which]
                if found:
                    entropy += found * (logarithms[count - 1] - logarithms[found - 1])
                    if below < count / 2 <= below + found:
                        out[row, cube, 0] = (which - BINS / 2 + (count / 2 - below) / found) * BIN_WIDTH
                    below += found
            mean, squares, cubes = first / count, second / count, third / count
            variance = max(squares - mean**2, 1e-6)
            out[row, cube, 1] = entropy / count
            out[row, cube, 2] = np.sqrt(variance)
            out[row, cube, 3] = (fourth / count - 4 * mean * cubes + 6 * mean**2 * squares - 3 * mean**4) / variance**2
            out[row, cube, 4] = (cubes - 3 * mean * squares + 2 * mean**3) / (variance * np.sqrt(variance))


@kernel()
def add_votes(trees: Any, features: np.ndarray, votes: np.ndarray) -> None:
    """Add every tree's class shares to `votes` (rows of `features`, classes). `trees` is a `Trees`."""
    roots, feature, threshold, right, leaf_starts, classes, shares = trees
    for root in roots:
        for row in range(len(features)):
            node = root
            while feature[node] >= 0:
                node = node + 1 if features[row, feature[node]] <= threshold[node] else right[node]
            for entry in range(leaf_starts[node], leaf_starts[node + 1]):
                votes[row, classes[entry]] += shares[entry]
