"""Posteriors, stored for the disputed voxels only, and the decision that follows from them.

Posteriors label by label, which is how the learned correction reads and writes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from atlasfusion.fusion.votes import VoteTable, as_volume
from atlasfusion.grid import Box

# Scores closer than this, relative to the best, differ by rounding alone.
TIE_TOLERANCE = 1e-6
_ROWS_AT_ONCE = 100_000
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Posteriors:
    """`table` has a row for each of `voxels` (flat indices) and a column for each of `labels`.

    At every other voxel the label in `settled` has posterior 1.
    """

    labels: list[int]
    settled: np.ndarray
    voxels: np.ndarray
    table: sparse.csr_array

    def dense(self, label: int) -> np.ndarray:
        """The posterior of `label` at every voxel, as float32."""
        if label not in self.labels:
            return np.zeros(self.settled.shape, np.float32)
        posterior = (self.settled == label).astype(np.float32, order="C")
        posterior.ravel()[self.voxels] = self.table[:, [self.labels.index(label)]].toarray().ravel()
        return posterior

    def uncertainty(self) -> np.ndarray:
        """The second highest posterior over the highest: 0 where one label has it all, 1 at a tie."""
        uncertainty = np.zeros(self.settled.shape, np.float32)
        if len(self.voxels):
            shares, starts = self.table.data, self.table.indptr[:-1]
            ratios = shares / np.repeat(np.maximum.reduceat(shares, starts), np.diff(self.table.indptr))
            is_best = ratios == 1
            ratios[is_best] = 0
            tied = np.add.reduceat(is_best, starts, dtype=np.int32) > 1
            uncertainty.ravel()[self.voxels] = np.where(tied, 1, np.maximum.reduceat(ratios, starts))
        return uncertainty


def decide(table: sparse.csr_array, vote_table: VoteTable) -> tuple[np.ndarray, np.ndarray]:
    """Each row's winning code, and whether it tied.

    A tie goes to the higher score summed over the 3×3×3 neighbourhood, then to the lower value.
    """
    winners, tied = np.empty(table.shape[0], vote_table.votes.dtype), np.zeros(table.shape[0], bool)
    row_map = vote_table.row_map()
    for start in range(0, table.shape[0], _ROWS_AT_ONCE):
        part = table[start : start + _ROWS_AT_ONCE]
        rows = np.repeat(np.arange(start, start + part.shape[0]), np.diff(part.indptr))
        rows, codes = keep_best(rows, part.indices, part.data)
        tied[rows[1:][rows[1:] == rows[:-1]]] = True
        support = np.ones(len(rows))
        contested = tied[rows]
        if contested.any():
            support[contested] = _sum_around(table, vote_table, row_map, rows[contested], codes[contested])
        rows, codes = keep_best(rows, codes, support)
        winners[start : start + part.shape[0]] = np.minimum.reduceat(codes, run_starts(rows))
    return winners, tied


def run_starts(rows: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(rows, prepend=-1))


def keep_best(rows: np.ndarray, codes: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of entries sorted by row, those that have their row's highest score."""
    starts = run_starts(rows)
    best = np.repeat(np.maximum.reduceat(scores, starts), np.diff(starts, append=len(rows)))
    kept = scores >= best - TIE_TOLERANCE * np.abs(best)
    return rows[kept], codes[kept]


def _sum_around(
    table: sparse.csr_array, vote_table: VoteTable, row_map: np.ndarray, rows: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    voxels, owners = vote_table.neighbours(vote_table.voxels[rows])
    neighbours, codes = row_map.take(voxels), codes[owners]
    scores = (vote_table.settled.take(voxels) == vote_table.values[codes]).astype(float)
    disputed = np.flatnonzero(neighbours >= 0)
    scores[disputed] = np.asarray(table[neighbours[disputed], codes[disputed]]).ravel()
    return np.bincount(owners, scores, len(rows))


@dataclass(frozen=True, eq=False)
class StructurePosteriors:
    """`table` has a row for each structure of the library, and a column for each voxel of the 3-D `shape`.

    What the structures leave of a voxel is the background's.
    """

    shape: tuple[int, ...]
    table: sparse.csr_array

    @classmethod
    def of(cls, posteriors: Posteriors | None, labels: Sequence[int]) -> "StructurePosteriors":
        assert posteriors is not None  # Only methods that have them take part in training.
        settled = posteriors.settled.flatten()
        settled[posteriors.voxels] = 0
        sure, entries = np.flatnonzero(settled), posteriors.table.tocoo()
        values = np.array(posteriors.labels)[entries.col]
        kept = (values != 0) & (entries.data > _NEGLIGIBLE)
        rows = np.searchsorted(labels, np.append(settled[sure], values[kept]))
        voxels = np.append(sure, posteriors.voxels[entries.row[kept]])
        shares = np.append(np.ones(len(sure), np.float32), entries.data[kept].astype(np.float32))
        table = sparse.csr_array((shares, (rows, voxels)), (len(labels), settled.size))
        return cls(as_volume(posteriors.settled).shape, table)

    @classmethod
    def of_rows(cls, shape: tuple[int, ...], rows: Sequence[tuple[np.ndarray, np.ndarray]]) -> "StructurePosteriors":
        """From each structure's voxels and its shares of them."""
        voxels, shares = (np.concatenate(column) for column in zip(*rows, strict=True))
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        return cls(shape, sparse.csr_array((shares.astype(np.float32), voxels, starts), (len(rows), np.prod(shape))))

    def row(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        entries = slice(*self.table.indptr[index : index + 2])
        return self.table.indices[entries], self.table.data[entries]

    def dense(self, index: int, box: Box) -> np.ndarray:
        """One structure's shares in a box of the grid."""
        voxels, shares = self.row(index)
        sides = np.array([axis.stop - axis.start for axis in box])
        points = np.array(np.unravel_index(voxels, self.shape)).T - [axis.start for axis in box]
        within = ((points >= 0) & (points < sides)).all(axis=1)
        dense = np.zeros(sides, np.float32)
        dense[tuple(points[within].T)] = shares[within]
        return dense

    @cached_property
    def background(self) -> np.ndarray:
        rest = 1 - np.bincount(self.table.indices, self.table.data, self.table.shape[1])
        return np.where(rest > _NEGLIGIBLE, rest, 0).astype(np.float32).reshape(self.shape)

    def decide(self, labels: Sequence[int], like: np.ndarray, background: np.ndarray) -> tuple[np.ndarray, Posteriors]:
        """The winning labels, shaped and typed `like` a label map, and the posteriors. Ties go to the lower value."""
        voxels = np.flatnonzero(np.bincount(self.table.indices))
        rest = sparse.csr_array(background.ravel()[voxels, None].astype(np.float32))
        table = sparse.hstack([rest, self.table.T.tocsr()[voxels]], format="csr")
        table.sort_indices()
        values, starts, counts = np.array([0, *labels]), table.indptr[:-1], np.diff(table.indptr)
        winners = np.zeros(like.shape, like.dtype)
        if len(voxels):
            table.data /= np.repeat(np.add.reduceat(table.data, starts), counts)
            is_best = table.data == np.repeat(np.maximum.reduceat(table.data, starts), counts)
            winners.ravel()[voxels] = values[np.minimum.reduceat(np.where(is_best, table.indices, len(values)), starts)]
        return winners, Posteriors(values.tolist(), winners, voxels[counts > 1], table[np.flatnonzero(counts > 1)])
