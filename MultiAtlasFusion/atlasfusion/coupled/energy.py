"""The Markov random field of one round. All costs already carry their term's weight.

The last axis of an array over states is `padded`.

The four terms of the energy, measured for one round.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from atlasfusion.coupled import kernels
from atlasfusion.coupled.bspline import Lattice, gather
from atlasfusion.coupled.vectors import WIDTH
from atlasfusion.grid import Grid
from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.filters import convolve, gaussian_window
from atlasfusion.registration.scans import Scan, extended_axes, mean_spacing
from atlasfusion.registration.warp import inside, interpolate, positions_of
from atlasfusion.runtime.threads import stop_if_abandoned

# −log π for pairs of a voxel of the region, as indices (3, pairs), and a label value.
Appearance = Callable[[np.ndarray, np.ndarray], np.ndarray]

FULL_TRUST = 255
_POINT_SPACING_VOXELS = 5
_LEAST_POINT_SPACING_VOXELS = 2
_FEWEST_VOXELS_AN_AXIS = 4


class VoxelNodes(NamedTuple):
    """The voxels' nodes, and their edges to the control points. A tuple, so that the kernels take it whole.

    The candidate labels of voxel x have the costs `appearance[starts[x] : starts[x + 1]]`. With control point
    `points[x, c]` of atlas k in state d, the atlas says candidate `said[x, k, d]`, and any other costs
    `coupling * support[x, c] * trust[x, k, d]`. Every atlas has the same lattice, so `points` holds for all.
    """

    starts: np.ndarray
    appearance: np.ndarray
    points: np.ndarray
    support: np.ndarray
    said: np.ndarray
    trust: np.ndarray
    coupling: float


@dataclass(frozen=True, eq=False)
class MarkovField:
    """`matching` is (atlases, z, y, x, states), `smoothness` (states, states) and symmetric; both are float32.

    Without `voxels` this is the decoupled baseline.
    """

    matching: np.ndarray
    smoothness: np.ndarray
    voxels: VoxelNodes | None = None


def padded(array: np.ndarray) -> np.ndarray:
    """Widened to the kernels' rows by repeating state 0, which changes no minimum."""
    states = np.arange(WIDTH)
    return np.ascontiguousarray(array.take(states * (states < array.shape[-1]), axis=-1))


def grid_energy(costs: np.ndarray, smoothness: np.ndarray, states: np.ndarray) -> float:
    """The control points' own `costs` in `states` (atlases, z, y, x), and the smoothness between neighbours."""
    total = np.take_along_axis(costs, states[..., None], axis=-1).sum(dtype=float)
    for axis in (1, 2, 3):
        along = np.moveaxis(states, axis, 0)
        total += smoothness[along[:-1], along[1:]].sum(dtype=float)
    return float(total)


class Level:
    """The region at every `shrink`-th voxel, and a lattice whose points are 5 of those apart.

    Both are round in millimetres, so thick slices are thinned less and have their points closer in voxels.
    """

    def __init__(self, region: Scan, shrink: int) -> None:
        self.region, self.millimetres = region.grid, shrink * mean_spacing(region.grid)
        shape, voxels = np.array(region.grid.shape), self.millimetres / region.grid.spacing
        self.strides = np.clip(np.rint(voxels), 1, np.maximum(shape // _FEWEST_VOXELS_AN_AXIS, 1)).astype(int)
        if shrink == 1:
            self.strides[:] = 1
        self.kept = tuple(slice(None, None, stride) for stride in self.strides)
        values = convolve(region.values, gaussian_window(0.42 * self.strides * (self.strides > 1)))[self.kept]
        self.grid = Grid(values.shape, region.grid.matrix @ np.diag([*self.strides, 1]))
        self.correlation = LocalCorrelation(Scan(np.ascontiguousarray(values), self.grid))
        self.lattice = Lattice(
            region.grid.shape, np.maximum(_POINT_SPACING_VOXELS * voxels, _LEAST_POINT_SPACING_VOXELS)
        )
        self.gatherer = self.lattice.gatherer(self.strides)

    def moving(self, atlas: Scan, affine: np.ndarray) -> Scan:
        """The atlas, no sharper than this level."""
        millimetres = self.millimetres * abs(np.linalg.det(affine)) ** (1 / len(extended_axes(self.grid)))
        return atlas if millimetres < 1.6 * mean_spacing(atlas.grid) else atlas.coarser(millimetres)

    def positions(self, atlas: Grid, affine: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        """Where this level's voxels lie in `atlas`; `displacement` is on the whole region."""
        own = displacement[:, *self.kept] / self.strides.astype(np.float32)[:, None, None, None]
        return positions_of(np.linalg.inv(atlas.matrix) @ affine @ self.grid.matrix, self.grid.shape, own)

    def smoothness(self, states: np.ndarray) -> np.ndarray:
        """‖d_p − d_q‖ in point spacings, times the voxels of a cell: like the other terms, a sum over voxels."""
        steps = states * self.region.spacing / (_POINT_SPACING_VOXELS * self.millimetres)
        cell = np.prod((self.lattice.spacing / self.strides)[self.lattice.axes])
        return padded(cell * np.linalg.norm(steps[:, None] - steps, axis=-1)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class View:
    """An atlas as a round finds it: where the level's voxels lie in its `image`, and in its label `codes`."""

    image: np.ndarray
    in_image: np.ndarray
    codes: np.ndarray | None = None
    in_codes: np.ndarray | None = None


class Measures(NamedTuple):
    """One atlas in every state: `matching` at each point, and the code `said` and `trust` ρ̂ at each voxel node."""

    matching: np.ndarray
    said: np.ndarray
    trust: np.ndarray


def measure(level: Level, view: View, states: np.ndarray, voxels: np.ndarray) -> Measures:
    """With ρ = 1 − max(local correlation, 0): matching is ρ summed over a point's support, and ρ̂ = (1 − ρ)²."""
    knots, blend = _knots(states / level.strides)
    # Held fixed through the round, or points would gain by moving the atlas out of sight.
    reached = inside(view.image.shape, view.in_image)
    matching, correlations, places = [], [], []
    for knot in knots:
        stop_if_abandoned()
        positions = _displaced(view.in_image, knot)
        correlation = level.correlation.at_voxels(interpolate(view.image, positions))
        matching.append(gather(level.gatherer, (1 - correlation) * reached))
        if view.in_codes is not None:
            positions = positions if view.in_codes is view.in_image else _displaced(view.in_codes, knot)
            correlations.append(correlation.take(voxels))
            places.append(positions.reshape(3, -1).take(voxels, axis=1))
    matched = padded(np.stack(matching, axis=-1) @ blend.T)
    if view.codes is None:
        return Measures(matched, np.empty(0), np.empty(0))
    blend = padded(blend.T)
    trust = trust_of(np.stack(correlations, axis=-1) @ blend) * reached.ravel()[voxels, None]
    return Measures(matched, _nearest(view.codes, np.stack(places, axis=-1), blend), trust)


def trust_of(correlation: np.ndarray) -> np.ndarray:
    """ρ̂ as a byte. Never quite zero, so that the atlases still vote where the scans are flat."""
    trust = np.clip(correlation, FULL_TRUST**-0.5, 1)
    trust *= trust * np.float32(FULL_TRUST)
    return np.rint(trust).astype(np.uint8)


def _knots(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Displacements at most a voxel apart, and the polynomial weights (states, knots) that give `states` from them.

    Correlation varies smoothly within a voxel, so measuring it at all 37 states would add only time.
    """
    knots, blend = [np.zeros(3)], [(~states.any(axis=1)).astype(float)]
    for axis in np.flatnonzero(states.any(axis=0)):
        along = states[:, axis]
        count = int(np.ceil(along.max() - 1e-6))
        places = np.linspace(-along.max(), along.max(), 2 * count + 1)
        for index, place in enumerate(places):
            others = np.delete(places, index)
            weights = np.prod((along[:, None] - others) / (place - others), axis=1) * (along != 0)
            if index == count:
                blend[0] += weights
            else:
                knots.append(place * np.eye(3)[axis])
                blend.append(weights)
    return np.array(knots), np.array(blend, np.float32).T


def changeable_voxels(level: Level, views: Sequence[View], states: np.ndarray) -> np.ndarray:
    """The level's voxels, as flat indices, at which the atlases may say more than one label."""
    warped = [_nearest(one.codes, one.in_codes) for one in views if one.codes is not None and one.in_codes is not None]
    return np.flatnonzero(near_other_labels(warped, np.ceil(np.abs(states).max(axis=0) / level.strides)))


def near_other_labels(label_maps: Sequence[np.ndarray], radii: np.ndarray) -> np.ndarray:
    """Where the maps do not all hold one label throughout a box of `radii` voxels."""
    size = 2 * radii.astype(int) + 1
    lowest, highest = np.minimum.reduce(label_maps), np.maximum.reduce(label_maps)
    return ndimage.minimum_filter(lowest, size) != ndimage.maximum_filter(highest, size)


def voxel_nodes(
    level: Level,
    voxels: np.ndarray,
    measures: Sequence[Measures],
    values: np.ndarray,
    appearance: Appearance,
    coupling: float,
) -> VoxelNodes:
    """A voxel's candidates are the labels that some atlas says there in some state. Codes index `values`."""
    said, trust = np.stack([one.said for one in measures], axis=1), np.stack([one.trust for one in measures], axis=1)
    starts, codes = kernels.find_candidates(said, trust, len(values))
    indices = np.array(np.unravel_index(voxels, level.grid.shape)) * level.strides[:, None]
    costs = appearance(np.repeat(indices, np.diff(starts), axis=1), values[codes]).astype(np.float32)
    return VoxelNodes(starts, costs, *level.lattice.nearest_points(indices), said, trust, coupling / FULL_TRUST)


def _displaced(positions: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`positions` read `step` voxels further along one axis, and continued linearly beyond the edge."""
    if not step.any():
        return positions
    axis = int(np.abs(step).argmax())
    wanted = np.arange(positions.shape[1 + axis]) + step[axis]
    lower = np.clip(np.floor(wanted), 0, len(wanted) - 2).astype(np.intp)
    below, above = positions.take(lower, 1 + axis), positions.take(lower + 1, 1 + axis)
    above -= below
    above *= (wanted - lower).astype(np.float32).reshape(-1, *(1,) * (2 - axis))
    above += below
    return above


def _nearest(labels: np.ndarray, positions: np.ndarray, blend: np.ndarray | None = None) -> np.ndarray:
    """The labels at `positions` (3, ...), or at each `blend` of those in their last axis."""
    flat = np.zeros((), np.intp)
    for size, along in zip(labels.shape, positions, strict=True):
        along = np.rint(along if blend is None else along @ blend)
        flat = flat * size + along.clip(0, size - 1, out=along).astype(np.int32)
    return labels.take(flat)
