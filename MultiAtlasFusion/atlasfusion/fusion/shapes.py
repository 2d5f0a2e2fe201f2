"""Exact signed distances to labels, in millimetres: negative inside.

Shape-based averaging (Rohlfing and Maurer, IEEE TIP 16(1), 2007): the label of lowest mean signed distance wins.

Distances are taken only for pairs of a disputed voxel and a label that can win there. Those are the labels that
some atlas puts at the voxel, and any other whose mean distance to its bounding boxes, a lower bound, is small enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, sparse

from atlasfusion.fusion.native import LabelSource, partial_votes
from atlasfusion.fusion.posteriors import run_starts
from atlasfusion.fusion.task import FusionOutput, FusionTask, add_votes, parts
from atlasfusion.fusion.votes import cube_offsets, strides_of
from atlasfusion.grid import Box

# Most disputed voxels lie within a few voxels of a boundary, where looking around is quickest.
_NEAREST_VOXELS = 250
_LOOKING_RADIUS = 8
# A query of a k-d tree costs about as much as this many voxels of a distance transform.
_VOXELS_A_QUERY = 40
_ROWS_AT_ONCE = 2_000_000
_PAIRS_AT_ONCE = 500_000
_BOUNDS_AT_ONCE = 20_000_000
# Mean distances closer than this share of a voxel are tied.
_TOLERANCE = 1e-7


def diagonal(shape: tuple[int, ...], spacing: np.ndarray) -> float:
    """Farther than any two voxels lie apart: the depth inside a label that fills its grid."""
    return float(np.linalg.norm(np.array(shape) * spacing * (np.array(shape) > 1)))


class Distances:
    """Distances in one 3-D array of `codes`, at chosen voxels. Voxels that hold `unknown` are on neither side."""

    def __init__(self, codes: np.ndarray, spacing: np.ndarray, unknown: int) -> None:
        self._codes, self._spacing, self._unknown = codes, spacing, unknown
        offsets = cube_offsets(np.minimum(np.array(codes.shape) - 1, _LOOKING_RADIUS))
        lengths = np.linalg.norm(offsets * spacing, axis=1)
        order = np.argsort(lengths, kind="stable")[1:_NEAREST_VOXELS]
        order = order[lengths[order] <= _LOOKING_RADIUS * spacing.min()]
        self._margin = np.abs(offsets[order]).max(axis=0, initial=0)
        self._padded = np.pad(codes, np.column_stack([self._margin] * 2), constant_values=unknown)
        self._steps, self._lengths = offsets[order] @ strides_of(self._padded.shape), lengths[order]

    def signed(self, voxels: np.ndarray, labels: np.ndarray, boxes: list[Box | None]) -> np.ndarray:
        """The distance of each voxel (a flat index) to its label; `boxes` holds each label's bounding box."""
        points = np.array(np.unravel_index(voxels, self._codes.shape))
        inside = self._codes.take(voxels) == labels
        places = strides_of(self._padded.shape) @ (points + self._margin[:, None])
        distances = np.empty(len(voxels))
        for is_inside in (False, True):
            side = np.flatnonzero(inside == is_inside)
            distances[side] = self._look_around(places[side], labels[side].astype(self._codes.dtype), is_inside)
            far = side[np.isinf(distances[side])]
            for label in np.unique(labels[far]):
                group, box = far[labels[far] == label], boxes[label]
                assert box is not None
                distances[group] = self._measure(points[:, group], label, box, is_inside)
        return np.where(inside, -distances, distances)

    def _look_around(self, places: np.ndarray, labels: np.ndarray, inside: bool) -> np.ndarray:
        """Try the neighbours from near to far; infinite where none of them lies across the boundary."""
        distances, pending = np.full(len(places), np.inf), np.arange(len(places))
        padded, first = self._padded.ravel(), self._steps.min(initial=0)
        places = places + first
        for length in np.unique(self._lengths):
            if not pending.size:
                break
            crossed = np.zeros(len(pending), bool)
            for step in self._steps[self._lengths == length]:
                seen = padded[step - first :].take(places)
                crossed |= (seen != labels) & (seen != self._unknown) if inside else seen == labels
            distances[pending[crossed]] = length
            left = np.flatnonzero(~crossed)
            pending, places, labels = pending[left], places[left], labels[left]
        return distances

    def _measure(self, points: np.ndarray, label: int, box: Box, inside: bool) -> np.ndarray:
        """The label's box, one voxel wider, holds the nearest voxel across the boundary, unless part is unknown."""
        starts = np.maximum([axis.start - 1 for axis in box], 0)
        stops = np.minimum([axis.stop + 1 for axis in box], self._codes.shape)
        if inside and (self._crop(starts, stops) == self._unknown).any():
            starts, stops = np.zeros(3, int), np.array(self._codes.shape)
        wide = np.minimum(starts, points.min(axis=1)), np.maximum(stops, points.max(axis=1) + 1)
        many = points.shape[1] * _VOXELS_A_QUERY > np.prod(wide[1] - wide[0])
        if many:
            starts, stops = wide
        codes, points = self._crop(starts, stops), points - starts[:, None]
        goal = (codes != label) & (codes != self._unknown) if inside else codes == label
        if not goal.any():
            return np.full(points.shape[1], diagonal(self._codes.shape, self._spacing))
        if many:
            return ndimage.distance_transform_edt(~goal, self._spacing)[tuple(points)]
        from scipy.spatial import KDTree

        tree = KDTree(_surface(goal, exposed=not inside) * self._spacing, 32, compact_nodes=False, balanced_tree=False)
        return tree.query(points.T * self._spacing)[0]

    def _crop(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        return self._codes[tuple(map(slice, starts, stops))]


def _surface(mask: np.ndarray, exposed: bool) -> np.ndarray:
    """The (z, y, x) of the mask's voxels that have a face outside it; with `exposed`, the array's rim is outside."""
    padded, interior = np.pad(mask, 1, constant_values=not exposed), mask.copy()
    for axis in range(3):
        for side in (slice(None, -2), slice(2, None)):
            interior &= padded[tuple(side if other == axis else slice(1, -1) for other in range(3))]
    return np.array(np.unravel_index(np.flatnonzero(mask ^ interior), mask.shape)).T


def sba(task: FusionTask) -> FusionOutput:
    votes = task.tally(lambda block: add_votes(task.vote_table.votes[:, block.rows]))
    return _Averager(task, LabelSource.warped).decide(votes)


def sbia(task: FusionTask) -> FusionOutput:
    return _Averager(task, LabelSource.native).decide(partial_votes(task))


@dataclass(eq=False)
class _Averager:
    task: FusionTask
    read: Callable[[FusionTask, int], LabelSource]
    boxes: dict[int, list[Box | None]] = field(default_factory=dict)
    finest: dict[int, float] = field(default_factory=dict)

    def decide(self, votes: sparse.csr_array) -> FusionOutput:
        vote_table = self.task.vote_table
        winners, tied = np.empty(len(vote_table.voxels), vote_table.votes.dtype), np.zeros(len(vote_table.voxels), bool)
        for part in parts(len(vote_table.voxels), 1, _ROWS_AT_ONCE):
            voxels = vote_table.voxels[part]
            rows, codes = self._lowest_labels(voxels, votes[part])
            tied[part][rows[1:][rows[1:] == rows[:-1]]] = True
            sums, contested = np.zeros(len(rows)), tied[part][rows]
            sums[contested] = self._sum_around(voxels[rows[contested]], codes[contested])
            lowest = self._is_lowest(rows, sums)
            winners[part] = np.minimum.reduceat(codes[lowest], run_starts(rows[lowest]))
        return FusionOutput(winners=winners, tied=tied)

    def _lowest_labels(self, voxels: np.ndarray, votes: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Each row with its label of lowest mean distance, or with several where they tie."""
        rows, codes = np.repeat(np.arange(len(voxels)), np.diff(votes.indptr)), votes.indices
        means = self._mean_distances(voxels[rows], codes)
        best = np.minimum.reduceat(means, votes.indptr[:-1]) + self._tolerance
        # A label without a vote is at least one voxel away in every atlas.
        unsure = np.flatnonzero(best >= min(self.finest.values()))
        entries = [(rows, codes, means)]
        for part in parts(len(unsure), votes.shape[1], _BOUNDS_AT_ONCE):
            some = unsure[part]
            possible = self._lower_bounds(voxels[some]) <= best[some, None] * (1 + 1e-5)
            places, rivals = np.nonzero(possible & (votes[some].toarray() == 0))
            entries.append((some[places], rivals, self._mean_distances(voxels[some[places]], rivals)))
        rows, codes, means = (np.concatenate(column) for column in zip(*entries, strict=True))
        order = np.argsort(rows, kind="stable")
        lowest = order[self._is_lowest(rows[order], means[order])]
        return rows[lowest], codes[lowest]

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE * min(self.finest.values())

    def _is_lowest(self, rows: np.ndarray, means: np.ndarray) -> np.ndarray:
        return means <= np.minimum.reduceat(means, run_starts(rows))[rows] + self._tolerance

    def _sum_around(self, voxels: np.ndarray, codes: np.ndarray) -> np.ndarray:
        (around, owners), count = self.task.vote_table.neighbours(voxels), len(self.task.vote_table.values)
        keys, inverse = np.unique(around * count + codes[owners], return_inverse=True)
        means = self._mean_distances(*np.divmod(keys, count))
        return np.bincount(owners, np.where(np.isinf(means), 0, means)[inverse], len(voxels))

    def _open(self, atlas: int) -> tuple[LabelSource, list[Box | None]]:
        source, count = self.read(self.task, atlas), len(self.task.vote_table.values)
        if atlas not in self.boxes:
            shifted = np.add(source.codes, 1, dtype=np.min_scalar_type(count + 2))
            self.boxes[atlas], self.finest[atlas] = ndimage.find_objects(shifted, count), float(source.spacing.min())
        return source, self.boxes[atlas]

    def _reaches(self, atlas: int, voxels: np.ndarray) -> np.ndarray:
        reach = self.task.vote_table.reaches[atlas]
        return np.ones(len(voxels), bool) if reach is None else reach.take(voxels)

    def _average(self, measure: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The mean of values over the atlases in which they count; infinite where they count in none."""
        total, count = np.zeros(()), np.zeros((), np.uint16)
        for values, counts in self.task.each_atlas("Averaging shapes", measure):
            total, count = total + values, count + counts
        return np.divide(total, count, out=np.full(total.shape, np.inf), where=count > 0)

    def _mean_distances(self, voxels: np.ndarray, codes: np.ndarray) -> np.ndarray:
        def measure(atlas: int) -> tuple[np.ndarray, np.ndarray]:
            source, boxes = self._open(atlas)
            distances, values = Distances(source.codes, source.spacing, len(boxes)), np.zeros(len(voxels))
            counts = np.array([box is not None for box in boxes])[codes] & self._reaches(atlas, voxels)
            chosen = np.flatnonzero(counts)
            for part in parts(len(chosen), 1, _PAIRS_AT_ONCE):
                pairs = chosen[part]
                values[pairs] = _interpolate(source, distances, boxes, voxels[pairs], codes[pairs])
            return values, counts

        return self._average(measure) if len(voxels) else np.empty(0)

    def _lower_bounds(self, voxels: np.ndarray) -> np.ndarray:
        def measure(atlas: int) -> tuple[np.ndarray, np.ndarray]:
            source, boxes = self._open(atlas)
            points, reaches = source.points(voxels), self._reaches(atlas, voxels)
            gaps = np.zeros((len(boxes), len(voxels)), np.float32)
            for gap, box in zip(gaps, boxes, strict=True):
                for axis, along, step in zip(box or (), points, source.spacing, strict=False):
                    gap += np.square((along - along.clip(axis.start, axis.stop - 1)) * step)
            counts = np.array([box is not None for box in boxes])[:, None] & reaches
            return np.sqrt(gaps) * counts, counts

        return self._average(measure).T


def _interpolate(
    source: LabelSource, distances: Distances, boxes: list[Box | None], voxels: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    if source.coordinates is None:
        return distances.signed(voxels, codes, boxes)
    # Neighbours share corners, so each label's corners are marked on the grid and measured once.
    values, marks, measured = np.empty(len(voxels)), np.zeros(source.codes.size, bool), np.empty(source.codes.size)
    order = np.argsort(codes, kind="stable")
    for pairs in np.split(order, run_starts(codes[order])[1:]):
        corners, weights = source.corners(voxels[pairs])
        marks[corners] = True
        places = corners[0].min() + np.flatnonzero(marks[corners[0].min() : corners[-1].max() + 1])
        marks[places], measured[places] = False, distances.signed(places, np.full(len(places), codes[pairs[0]]), boxes)
        values[pairs] = np.einsum("cp,cp->p", measured.take(corners), weights)
    return values
