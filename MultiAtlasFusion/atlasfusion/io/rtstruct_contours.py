"""Between the closed planar contours of one slice and its mask.

A contour is an array of shape (points, 2) of (row, column) indices, whole at pixel centres, and closes by itself.
"""

from collections.abc import Sequence

import numpy as np

_SNAP = 256  # Coordinates are rounded to this part of a pixel, so that noise cannot decide a centre on an edge.
_NESTED = 0.9  # A hole drawn by hand may stray a little outside its outline.
_MOST_CROSSINGS = 2**22
_STEPS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])  # East, south, west, north: each a right turn from the last.


def fill_contours(contours: Sequence[np.ndarray], shape: tuple[int, ...], *, xor: bool = False) -> np.ndarray:
    """The pixels whose centres lie inside, as a boolean array of `shape`.

    A contour inside another is a hole, and one inside a hole an island. Contours that only overlap are united, and
    one that is repeated counts once. With `xor` every contour inverts what it covers (CLOSEDPLANAR_XOR, C.8.8.6.3).
    """
    mask = np.zeros(shape, bool)
    snapped = [np.round(contour * _SNAP) / _SNAP for contour in contours]
    if not xor:
        distinct = {frozenset(map(tuple, contour.tolist())): contour for contour in snapped}
        snapped = sorted(distinct.values(), key=_area, reverse=True)
    for contour in snapped:
        start = np.clip(np.ceil(contour.min(axis=0)), 0, shape).astype(int)
        stop = np.clip(np.ceil(contour.max(axis=0)), 0, shape).astype(int)
        part = mask[start[0] : stop[0], start[1] : stop[1]]
        inside = _inside(contour - start, part.shape)
        part[inside] = ~part[inside] if xor else np.count_nonzero(part[inside]) < _NESTED * np.count_nonzero(inside)
    return mask


def _area(contour: np.ndarray) -> float:
    """By the shoelace formula."""
    following = np.roll(contour, -1, axis=0)
    return abs(float(contour[:, 0] @ following[:, 1] - contour[:, 1] @ following[:, 0])) / 2


def _inside(contour: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The even-odd rule: a centre is inside if an odd number of edges cross its row at or before it.

    The two sides of a keyhole's channel cancel. Of two contours that share an edge, one gets the centres on it.
    """
    ends = np.roll(contour, -1, axis=0)
    downward = (contour[:, 0] <= ends[:, 0])[:, None]
    tops, bottoms = np.where(downward, contour, ends), np.where(downward, ends, contour)
    first, stop = (np.clip(np.ceil(end[:, 0]), 0, shape[0]).astype(int) for end in (tops, bottoms))
    crossings = np.zeros((shape[0], shape[1] + 1), np.uint8)
    batch = max(_MOST_CROSSINGS // max(shape[0], 1), 1)
    for begin in range(0, len(contour), batch):
        counts = (stop - first)[begin : begin + batch]
        edge = begin + np.repeat(np.arange(len(counts)), counts)
        rows = first[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
        top, span = tops[edge], bottoms[edge] - tops[edge]
        columns = top[:, 1] + (rows - top[:, 0]) * span[:, 1] / span[:, 0]
        np.add.at(crossings, (rows, np.clip(np.ceil(columns), 0, shape[1]).astype(int)), 1)
    return np.cumsum(crossings[:, :-1], axis=1, dtype=np.uint8) % 2 == 1


def trace_contours(mask: np.ndarray) -> list[np.ndarray]:
    """One contour for each 4-connected part of a mask, along the edges of its pixels.

    So it encloses the mask's exact area, and no pixel centre is near it. Each hole is joined to its outline by a
    channel of no width (the keyhole technique, C.8.8.6.3), which reads alike whether a program unites contours or
    lets them invert each other.
    """
    from scipy import ndimage

    padded = np.pad(mask.astype(bool), 1)
    # The four pixels around each corner, and the edges that leave it with the mask on their right.
    north_west, north_east, south_west, south_east = padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]
    around = [north_east, south_east, south_west, north_west]
    leaves = np.stack([around[(way + 1) % 4] & ~around[way] for way in range(4)], axis=-1)
    background, count = ndimage.label(~padded, np.ones((3, 3)))
    if count > 1:
        for first in np.unique(background, return_index=True)[1][2:]:  # Each hole's first pixel; 1 is the outside.
            row, column = np.subtract(divmod(first, padded.shape[1]), 1)
            while north_west[row, column] and north_east[row, column]:
                leaves[row, column, 3] = leaves[row - 1, column, 1] = True
                row -= 1
    rows, columns, ways = np.nonzero(leaves)
    starts = np.column_stack([rows, columns])
    ends = tuple((starts + _STEPS[ways]).T)
    right, left = (ways + 1) % 4, (ways + 3) % 4
    turns = np.where(leaves[(*ends, right)], right, np.where(leaves[(*ends, ways)], ways, left))
    following = np.searchsorted(np.flatnonzero(leaves), np.ravel_multi_index((*ends, turns), leaves.shape)).tolist()
    contours = []
    for edge in range(len(following)):
        loop = []
        while following[edge] >= 0:
            loop.append(edge)
            following[edge], edge = -1, following[edge]
        if loop:
            contours.append(starts[loop][ways[loop] != np.roll(ways[loop], 1)] - 0.5)
    return contours
