"""Dynamic programming on the chains into which the coupled model's grids split. There is no NumPy twin.

`costs` is (atlases, z, y, x, states). `messages[k, z, y, x, 2 * axis]` comes from the point's predecessor
along the axis, and `[..., 2 * axis + 1]` from its successor; it stays zero where there is none.

The coupled model's trees: a voxel in the middle, and its control points as leaves. There is no NumPy twin.

`nodes` is a `VoxelNodes`. Arrays over control points are (atlases, points, states).

A tree's dual for a leaf has a value for each state, which would be too many to keep. It is kept as an *offer*
for each candidate label instead, a unit of support: dual(d) = −min over s of (coupling(d, s) − offer(s)).

The coupled model's forest: its cube statistics, and its trees. There is no NumPy twin.
"""

from typing import Any

import numpy as np

from atlasfusion.coupled.vectors import WIDTH, load, lowest, minimum, store, unless_equal
from atlasfusion.kernels.jit import kernel

BINS = 64
BIN_WIDTH = 0.125  # The bins are centred on 0, so they span four standard deviations each way.


@kernel(inline="always")
def _cross_edge(before: Any, smoothness: np.ndarray, scratch: np.ndarray) -> Any:
    """The cheapest way into each state of the next point, less the cheapest of all."""
    store(scratch, (0,), before - lowest(before))
    after = load(smoothness, (0,)) + scratch[0, 0]
    for source in range(1, len(smoothness)):
        after = minimum(after, load(smoothness, (source,)) + scratch[0, source])
    return after


@kernel()
def chain_minima(costs: np.ndarray, smoothness: np.ndarray) -> np.ndarray:
    """The exact minimum of each chain. Here `costs` is (chains, points, states)."""
    minima, scratch = np.zeros(len(costs)), np.empty((1, WIDTH), np.float32)
    for chain in range(len(costs)):
        best = load(costs, (chain, 0))
        for point in range(1, costs.shape[1]):
            minima[chain] += lowest(best)
            best = _cross_edge(best, smoothness, scratch) + load(costs, (chain, point))
        minima[chain] += lowest(best)
    return minima


@kernel()
def sweep(
    costs: np.ndarray, smoothness: np.ndarray, shares: np.ndarray, messages: np.ndarray, beliefs: np.ndarray, step: int
) -> None:
    """Advance every chain's dynamic programme point by point, giving each its share of the summed min-marginals.

    These sums are left in `beliefs`. `step` is 1 to go forward and -1 to go back.
    """
    atlases, depth, height, width, _ = costs.shape
    count, back, scratch = depth * height * width, int(step < 0), np.empty((1, WIDTH), np.float32)
    for atlas in range(atlases):
        for turn in range(count):
            point = count - 1 - turn if back else turn
            z, y, x = point // (height * width), point // width % height, point % width
            belief = load(costs, (atlas, z, y, x))
            for side in range(6):
                belief += load(messages, (atlas, z, y, x, side))
            store(beliefs, (atlas, z, y, x), belief)
            for axis in range(3):
                to_z, to_y, to_x = z + step * (axis == 0), y + step * (axis == 1), x + step * (axis == 2)
                if 0 <= to_z < depth and 0 <= to_y < height and 0 <= to_x < width:
                    before = belief * shares[z, y, x] - load(messages, (atlas, z, y, x, 2 * axis + 1 - back))
                    after = _cross_edge(before, smoothness, scratch)
                    store(messages, (atlas, to_z, to_y, to_x, 2 * axis + back), after)


@kernel()
def choose_states(costs: np.ndarray, smoothness: np.ndarray, messages: np.ndarray, chosen: np.ndarray) -> None:
    """Each point's best state, given those chosen before it and the messages from the points after it."""
    scratch = np.empty((1, WIDTH), np.float32)
    for atlas, z, y, x in np.ndindex(chosen.shape):
        cost = load(costs, (atlas, z, y, x))
        for side in (1, 3, 5):
            cost += load(messages, (atlas, z, y, x, side))
        if z:
            cost += load(smoothness, (chosen[atlas, z - 1, y, x],))
        if y:
            cost += load(smoothness, (chosen[atlas, z, y - 1, x],))
        if x:
            cost += load(smoothness, (chosen[atlas, z, y, x - 1],))
        store(scratch, (0,), cost)
        state, least = 0, lowest(cost)
        while scratch[0, state] > least:
            state += 1
        chosen[atlas, z, y, x] = state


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
