"""Dynamic programming on the chains into which the coupled model's grids split. There is no NumPy twin.

`costs` is (atlases, z, y, x, states). `messages[k, z, y, x, 2 * axis]` comes from the point's predecessor
along the axis, and `[..., 2 * axis + 1]` from its successor; it stays zero where there is none.
"""

from typing import Any

import numpy as np

from atlasfusion.kernels.jit import kernel
from atlasfusion.kernels.rows import WIDTH, load, lowest, minimum, store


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
