"""Shape-based averaging (Rohlfing and Maurer, IEEE TIP 16(1), 2007): the label of lowest mean signed distance wins.

Distances are taken only for pairs of a disputed voxel and a label that can win there. Those are the labels that
some atlas puts at the voxel, and any other whose mean distance to its bounding boxes, a lower bound, is small enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, sparse

from atlasfusion.fusion.distances import Distances
from atlasfusion.fusion.native import LabelSource, partial_votes
from atlasfusion.fusion.posteriors import run_starts
from atlasfusion.fusion.task import Outcome, Task, add_votes, parts
from atlasfusion.grid import Box

_ROWS_AT_ONCE = 2_000_000
_PAIRS_AT_ONCE = 500_000
_BOUNDS_AT_ONCE = 20_000_000
# Mean distances closer than this share of a voxel are tied.
_TOLERANCE = 1e-7


def sba(task: Task) -> Outcome:
    votes = task.tally(lambda block: add_votes(task.ballot.votes[:, block.rows]))
    return _Averager(task, LabelSource.warped).decide(votes)


def sbia(task: Task) -> Outcome:
    return _Averager(task, LabelSource.native).decide(partial_votes(task))


@dataclass(eq=False)
class _Averager:
    task: Task
    read: Callable[[Task, int], LabelSource]
    boxes: dict[int, list[Box | None]] = field(default_factory=dict)
    finest: dict[int, float] = field(default_factory=dict)

    def decide(self, votes: sparse.csr_array) -> Outcome:
        ballot = self.task.ballot
        winners, tied = np.empty(len(ballot.voxels), ballot.votes.dtype), np.zeros(len(ballot.voxels), bool)
        for part in parts(len(ballot.voxels), 1, _ROWS_AT_ONCE):
            voxels = ballot.voxels[part]
            rows, codes = self._lowest_labels(voxels, votes[part])
            tied[part][rows[1:][rows[1:] == rows[:-1]]] = True
            sums, contested = np.zeros(len(rows)), tied[part][rows]
            sums[contested] = self._sum_around(voxels[rows[contested]], codes[contested])
            lowest = self._is_lowest(rows, sums)
            winners[part] = np.minimum.reduceat(codes[lowest], run_starts(rows[lowest]))
        return Outcome(winners=winners, tied=tied)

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
        (around, owners), count = self.task.ballot.neighbours(voxels), len(self.task.ballot.values)
        keys, inverse = np.unique(around * count + codes[owners], return_inverse=True)
        means = self._mean_distances(*np.divmod(keys, count))
        return np.bincount(owners, np.where(np.isinf(means), 0, means)[inverse], len(voxels))

    def _open(self, atlas: int) -> tuple[LabelSource, list[Box | None]]:
        source, count = self.read(self.task, atlas), len(self.task.ballot.values)
        if atlas not in self.boxes:
            shifted = np.add(source.codes, 1, dtype=np.min_scalar_type(count + 2))
            self.boxes[atlas], self.finest[atlas] = ndimage.find_objects(shifted, count), float(source.spacing.min())
        return source, self.boxes[atlas]

    def _reaches(self, atlas: int, voxels: np.ndarray) -> np.ndarray:
        reach = self.task.ballot.reaches[atlas]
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
