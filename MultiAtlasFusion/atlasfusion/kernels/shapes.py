"""Twin of scipy's Euclidean distance transform, by lower envelopes of parabolas (Felzenszwalb and Huttenlocher)."""

import numpy as np

from atlasfusion.kernels.jit import kernel


def distance_to(goal: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    squares = _squares_along_z(np.ascontiguousarray(goal), float(spacing[0]))
    for axis in (1, 2):
        _spread_along(squares, axis, float(spacing[axis]))
    return np.sqrt(squares, out=squares)


@kernel()
def _squares_along_z(goal: np.ndarray, step: float) -> np.ndarray:
    planes = goal.reshape(len(goal), -1)
    distances, below = np.empty(planes.shape), np.full(planes.shape[1], np.inf)
    for z in range(len(planes)):
        for i in range(planes.shape[1]):
            distances[z, i] = below[i] = 0.0 if planes[z, i] else below[i] + 1
    for z in range(len(planes) - 1, -1, -1):
        for i in range(planes.shape[1]):
            below[i] = min(distances[z, i], below[i] + 1)
            distances[z, i] = (below[i] * step) ** 2
    return distances.reshape(goal.shape)


@kernel()
def _spread_along(squares: np.ndarray, axis: int, step: float) -> None:
    count, others = squares.shape[axis], squares.shape[3 - axis]
    places, heights, begins = np.empty(count), np.empty(count), np.empty(count + 1)
    for z in range(len(squares)):
        for other in range(others):
            line = squares[z, :, other] if axis == 1 else squares[z, other, :]
            top = -1
            for i in range(count):
                if line[i] == np.inf:
                    continue
                place, begin = i * step, -np.inf
                while top >= 0:
                    begin = ((line[i] - heights[top]) / (place - places[top]) + place + places[top]) / 2
                    if begin > begins[top]:
                        break
                    top -= 1
                top += 1
                places[top], heights[top], begins[top] = place, line[i], begin
            if top >= 0:
                begins[top + 1], top = np.inf, 0
                for i in range(count):
                    while begins[top + 1] < i * step:
                        top += 1
                    line[i] = (i * step - places[top]) ** 2 + heights[top]
