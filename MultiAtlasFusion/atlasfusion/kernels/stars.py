"""The coupled model's trees: a voxel in the middle, and its control points as leaves. There is no NumPy twin.

`nodes` is a `VoxelNodes`. Arrays over control points are (atlases, points, states).

A tree's dual for a leaf has a value for each state, which would be too many to keep. It is kept as an *offer*
for each candidate label instead, a unit of support: dual(d) = −min over s of (coupling(d, s) − offer(s)).
"""

from typing import Any

import numpy as np

from atlasfusion.kernels.jit import kernel
from atlasfusion.kernels.rows import load, lowest, minimum, store, unless_equal


@kernel()
def find_candidates(said: np.ndarray, trust: np.ndarray, labels: int) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's candidates, as `starts` and their codes. `said` turns from codes into places among them.

    A voxel that no atlas reaches has the one candidate 0.
    """
    starts, codes = np.zeros(len(said) + 1, np.int64), [0]
    place, count = np.full(labels, -1), 0
    for voxel in range(len(said)):
        first = count
        for atlas in range(said.shape[1]):
            for state in range(said.shape[2]):
                code = said[voxel, atlas, state]
                if place[code] < 0 and trust[voxel, atlas, state]:
                    place[code], codes[count] = count - first, code
                    codes.append(0)
                    count += 1
                said[voxel, atlas, state] = max(place[code], 0)
        if count == first:
            codes.append(0)
            count += 1
        for index in range(first, count):
            place[codes[index]] = -1
        starts[voxel + 1] = count
    return starts, np.array(codes)[:count]


@kernel()
def settle(nodes: Any, labels: np.ndarray) -> None:
    """Set each voxel's label to the candidate that wins under every displacement, or to -1 if there is none."""
    starts, appearance, _, support, said, trust, coupling = nodes
    for voxel in range(len(labels)):
        first, count, scale = starts[voxel], starts[voxel + 1] - starts[voxel], 0.0
        for leaf in range(support.shape[1]):
            scale += coupling * support[voxel, leaf]
        labels[voxel] = -1
        for label in range(count):
            wins = True
            for rival in range(count):
                if rival != label and wins:
                    lead = appearance[first + rival] - appearance[first + label]
                    for atlas in range(said.shape[1]):
                        says, trusted = load(said, (voxel, atlas)), load(trust, (voxel, atlas))
                        lead += scale * lowest(unless_equal(trusted, says, rival) - unless_equal(trusted, says, label))
                    wins = lead >= 0
            if wins:
                labels[voxel] = label
                break


@kernel()
def add_coupling(nodes: Any, voxels: np.ndarray, labels: np.ndarray, costs: np.ndarray) -> None:
    """Add to the points' `costs` their coupling to `voxels` that are held at their `labels`."""
    _, _, points, support, said, trust, coupling = nodes
    for voxel in voxels:
        for atlas in range(said.shape[1]):
            against = unless_equal(load(trust, (voxel, atlas)), load(said, (voxel, atlas)), labels[voxel]) * coupling
            for leaf in range(points.shape[1]):
                point = (atlas, points[voxel, leaf])
                store(costs, point, load(costs, point) + against * support[voxel, leaf])


@kernel()
def choose_labels(nodes: Any, voxels: np.ndarray, states: np.ndarray, labels: np.ndarray, costs: np.ndarray) -> float:
    """Give `voxels` their best labels under `states` (atlases, points); return their appearance and coupling.

    `costs` is scratch space for the candidates of one voxel.
    """
    starts, appearance, points, support, said, trust, coupling = nodes
    energy = 0.0
    for voxel in voxels:
        first, count = starts[voxel], starts[voxel + 1] - starts[voxel]
        for label in range(count):
            costs[label] = appearance[first + label]
        for atlas in range(said.shape[1]):
            for leaf in range(points.shape[1]):
                state = states[atlas, points[voxel, leaf]]
                vote = coupling * support[voxel, leaf] * trust[voxel, atlas, state]
                costs[said[voxel, atlas, state]] -= vote
                energy += vote
        labels[voxel] = _cheapest(costs, count)
        energy += costs[labels[voxel]]
    return energy


@kernel()
def solve_trees(
    nodes: Any, voxels: np.ndarray, lent: np.ndarray, offers: np.ndarray, pulls: np.ndarray, marginals: np.ndarray
) -> float:
    """Solve the tree of each of `voxels`, with its duals raised by what its points have `lent` a unit of support.

    Returns the sum of the trees' minima. Each tree keeps its minimum, and hands the rest of its min-marginals back
    to its leaves as new `offers`; `pulls` gains the negated duals. `marginals` is scratch space for one voxel.
    """
    starts, appearance, points, support, said, trust, coupling = nodes
    atlases, leaves = said.shape[1], points.shape[1]
    row, total = 0, 0.0
    for voxel in voxels:
        first, count, weight = starts[voxel], starts[voxel + 1] - starts[voxel], 0.0
        for label in range(count):
            marginals[label] = appearance[first + label]
        for atlas in range(atlases):
            says, cost = load(said, (voxel, atlas)), load(trust, (voxel, atlas)) * coupling
            for leaf in range(leaves):
                dual = load(lent, (atlas, points[voxel, leaf])) - _pull(cost, says, offers, row, count, atlas, leaf)
                weight += support[voxel, leaf]
                for label in range(count):
                    offer = lowest(dual + unless_equal(cost, says, label))
                    offers[row + label, atlas, leaf] = offer
                    marginals[label] += support[voxel, leaf] * offer
        least = marginals[_cheapest(marginals, count)]
        total += least
        for label in range(count):
            excess = np.float32((marginals[label] - least) / weight)
            for atlas in range(atlases):
                for leaf in range(leaves):
                    offers[row + label, atlas, leaf] -= excess
        for atlas in range(atlases):
            says, cost = load(said, (voxel, atlas)), load(trust, (voxel, atlas)) * coupling
            for leaf in range(leaves):
                point, pull = (atlas, points[voxel, leaf]), _pull(cost, says, offers, row, count, atlas, leaf)
                store(pulls, point, load(pulls, point) + pull * support[voxel, leaf])
        row += count
    return total


@kernel(inline="always")
def _pull(cost: Any, says: Any, offers: np.ndarray, row: int, count: int, atlas: int, leaf: int) -> Any:
    """The negated dual of one leaf."""
    pull = unless_equal(cost, says, 0) - offers[row, atlas, leaf]
    for label in range(1, count):
        pull = minimum(pull, unless_equal(cost, says, label) - offers[row + label, atlas, leaf])
    return pull


@kernel(inline="always")
def _cheapest(costs: np.ndarray, count: int) -> int:
    best = 0
    for label in range(1, count):
        if costs[label] < costs[best]:
            best = label
    return best
