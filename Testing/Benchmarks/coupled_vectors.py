"""Whether `coupled.vectors` pays: the solver's CPU time with it, and with plain numba loops in its three hot kernels.

    python Testing/Benchmarks/coupled_vectors.py LIBRARY SCAN [--atlases 5]

Both solve the same ten MRFs, those of one run on SCAN without a forest, and must reach the same energies.
"""

import argparse
import time
from unittest import mock

import numba
import numpy as np

import atlasfusion
from atlasfusion.coupled import kernels, optimization
from atlasfusion.coupled.solver import solve
from atlasfusion.coupled.vectors import WIDTH
from atlasfusion.library.library import open_library

# Free to vectorise minima, but not to reorder sums.
plain = numba.njit(fastmath={"nnan", "ninf", "nsz"}, error_model="numpy")
LARGE = np.float32(3e38)


@plain
def cross_edge(before, smoothness, after):
    least = LARGE
    for d in range(WIDTH):
        least, after[d] = min(least, before[d]), LARGE
    for source in range(len(smoothness)):
        cost = before[source] - least
        for d in range(WIDTH):
            after[d] = min(after[d], smoothness[source, d] + cost)
    return least


@plain
def chain_minima(costs, smoothness):
    minima, best, after = np.zeros(len(costs)), np.empty(WIDTH, np.float32), np.empty(WIDTH, np.float32)
    for chain in range(len(costs)):
        best[:] = costs[chain, 0]
        for point in range(1, costs.shape[1]):
            minima[chain] += cross_edge(best, smoothness, after)
            for d in range(WIDTH):
                best[d] = after[d] + costs[chain, point, d]
        minima[chain] += best.min()
    return minima


@plain
def sweep(costs, smoothness, fractions, messages, beliefs, step):
    atlases, depth, height, width, _ = costs.shape
    count, back, before = depth * height * width, int(step < 0), np.empty(WIDTH, np.float32)
    for atlas in range(atlases):
        for turn in range(count):
            point = count - 1 - turn if back else turn
            z, y, x = point // (height * width), point // width % height, point % width
            belief, incoming = beliefs[atlas, z, y, x], messages[atlas, z, y, x]
            for d in range(WIDTH):
                total = costs[atlas, z, y, x, d]
                for side in range(6):
                    total += incoming[side, d]
                belief[d] = total
            for axis in range(3):
                to_z, to_y, to_x = z + step * (axis == 0), y + step * (axis == 1), x + step * (axis == 2)
                if 0 <= to_z < depth and 0 <= to_y < height and 0 <= to_x < width:
                    for d in range(WIDTH):
                        before[d] = belief[d] * fractions[z, y, x] - incoming[2 * axis + 1 - back, d]
                    cross_edge(before, smoothness, messages[atlas, to_z, to_y, to_x, 2 * axis + back])


@numba.njit(inline="always")
def negated_dual(couplings, label_duals, offset, count, atlas, leaf, out):
    for d in range(WIDTH):
        out[d] = LARGE
    for label in range(count):
        label_dual = label_duals[offset + label, atlas, leaf]
        for d in range(WIDTH):
            out[d] = min(out[d], couplings[atlas, label, d] - label_dual)


@plain
def solve_trees(nodes, voxels, increments, label_duals, point_costs, marginals):
    starts, appearance, points, support, votes, confidence, coupling = nodes
    atlases, leaves = votes.shape[1], points.shape[1]
    couplings, negated = np.empty((atlases, len(marginals), WIDTH), np.float32), np.empty(WIDTH, np.float32)
    offset, total = 0, 0.0
    for voxel in voxels:
        first, count, weight = starts[voxel], starts[voxel + 1] - starts[voxel], 0.0
        for label in range(count):
            marginals[label] = appearance[first + label]
        for atlas in range(atlases):
            for label in range(count):
                for d in range(WIDTH):
                    differing = np.float32(confidence[voxel, atlas, d] * (votes[voxel, atlas, d] != label))
                    couplings[atlas, label, d] = differing * np.float32(coupling)
            for leaf in range(leaves):
                point = np.uint64(points[voxel, leaf])
                negated_dual(couplings, label_duals, offset, count, atlas, leaf, negated)
                weight += support[voxel, leaf]
                for label in range(count):
                    least = LARGE
                    for d in range(WIDTH):
                        least = min(least, increments[atlas, point, d] - negated[d] + couplings[atlas, label, d])
                    label_duals[offset + label, atlas, leaf] = least
                    marginals[label] += support[voxel, leaf] * least
        minimum = marginals[:count].min()
        total += minimum
        for label in range(count):
            excess = np.float32((marginals[label] - minimum) / weight)
            for atlas in range(atlases):
                for leaf in range(leaves):
                    label_duals[offset + label, atlas, leaf] -= excess
        for atlas in range(atlases):
            for leaf in range(leaves):
                point, leaf_support = np.uint64(points[voxel, leaf]), support[voxel, leaf]
                negated_dual(couplings, label_duals, offset, count, atlas, leaf, negated)
                for d in range(WIDTH):
                    point_costs[atlas, point, d] += negated[d] * leaf_support
        offset += count
    return total


def timed(mrfs):
    solve(mrfs[0])  # So that compiling is not timed.
    started = time.process_time()
    energies = [solve(mrf).energy for mrf in mrfs]
    return time.process_time() - started, energies


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library")
    parser.add_argument("scan")
    parser.add_argument("--atlases", type=int, default=5, help="how many atlases to take, in the order of their names")
    arguments = parser.parse_args()
    atlases = [(one.image, one.labels) for one in open_library(arguments.library).atlases[: arguments.atlases]]
    with mock.patch.object(optimization, "solve", wraps=solve) as spy:
        atlasfusion.segment(arguments.scan, atlases, method="coupled", keep=len(atlases), appearance=0, jobs=1)
    mrfs = [call.args[0] for call in spy.call_args_list]

    with_vectors, expected = timed(mrfs)
    with mock.patch.multiple(kernels, chain_minima=chain_minima, sweep=sweep, solve_trees=solve_trees):
        with_loops, energies = timed(mrfs)
    np.testing.assert_allclose(energies, expected, rtol=1e-6)
    print(f"state vectors {with_vectors:.1f} s, plain loops {with_loops:.1f} s: {with_loops / with_vectors:.1f} times")


if __name__ == "__main__":
    main()
