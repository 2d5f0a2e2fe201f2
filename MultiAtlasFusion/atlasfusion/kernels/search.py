"""Twin of `fusion.search.best_shifts`. Indices are unsigned, which spares numba the test for negative ones."""

import numpy as np
from numba import uint64

from atlasfusion.kernels.jit import kernel

# A stretch ends at a gap that costs more to sum across than to start anew, or when it outgrows the nearest cache.
_LONGEST_STRETCH = 1024


@kernel()
def best_shifts(
    target: np.ndarray,
    image: np.ndarray,
    target_sums: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    corners: np.ndarray,
    steps: np.ndarray,
    z_taps: tuple[int, ...],
    y_taps: tuple[int, ...],
    x_taps: tuple[int, ...],
) -> np.ndarray:
    best, found = np.full(len(corners), -np.inf, np.float32), np.zeros(len(corners), np.int16)
    overhang = y_taps[-1] + x_taps[-1] + 1
    columns = np.empty(_LONGEST_STRETCH + overhang + 64, np.float32)
    slabs = np.empty(_LONGEST_STRETCH + overhang + 64, np.float32)
    first = 0
    while first < len(corners):
        start, last = corners[first], first + 1
        while (
            last < len(corners)
            and corners[last] - start < _LONGEST_STRETCH
            and corners[last] - corners[last - 1] < overhang + 64
        ):
            last += 1
        length = corners[last - 1] - start + overhang
        for index in range(len(steps)):
            moved = start + steps[index]
            for i in range(length):
                total = target[uint64(start + i)] * image[uint64(moved + i)]
                for tap in range(1, len(z_taps)):
                    total += target[uint64(start + z_taps[tap] + i)] * image[uint64(moved + z_taps[tap] + i)]
                columns[uint64(i)] = total
            for i in range(length - y_taps[-1]):
                total = columns[uint64(i)]
                for tap in range(1, len(y_taps)):
                    total += columns[uint64(i + y_taps[tap])]
                slabs[uint64(i)] = total
            for voxel in range(uint64(first), uint64(last)):
                place = corners[voxel] - start
                total = slabs[uint64(place)]
                for tap in range(1, len(x_taps)):
                    total += slabs[uint64(place + tap)]
                score = (total - target_sums[voxel] * means[uint64(moved + place)]) * scales[uint64(moved + place)]
                if score > best[voxel]:
                    best[voxel], found[voxel] = score, index
        first = last
    return found
