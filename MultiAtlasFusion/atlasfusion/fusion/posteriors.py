"""Posteriors, stored for the disputed voxels only, and the decision that follows from them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from atlasfusion.fusion.ballot import Ballot

# Scores closer than this, relative to the best, differ by rounding alone.
TIE_TOLERANCE = 1e-6
_ROWS_AT_ONCE = 100_000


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


def decide(table: sparse.csr_array, ballot: Ballot) -> tuple[np.ndarray, np.ndarray]:
    """Each row's winning code, and whether it tied.

    A tie goes to the higher score summed over the 3×3×3 neighbourhood, then to the lower value.
    """
    winners, tied = np.empty(table.shape[0], ballot.votes.dtype), np.zeros(table.shape[0], bool)
    row_map = ballot.row_map()
    for start in range(0, table.shape[0], _ROWS_AT_ONCE):
        part = table[start : start + _ROWS_AT_ONCE]
        rows = np.repeat(np.arange(start, start + part.shape[0]), np.diff(part.indptr))
        rows, codes = keep_best(rows, part.indices, part.data)
        tied[rows[1:][rows[1:] == rows[:-1]]] = True
        support = np.ones(len(rows))
        contested = tied[rows]
        if contested.any():
            support[contested] = _sum_around(table, ballot, row_map, rows[contested], codes[contested])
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
    table: sparse.csr_array, ballot: Ballot, row_map: np.ndarray, rows: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    voxels, owners = ballot.neighbours(ballot.voxels[rows])
    neighbours, codes = row_map.take(voxels), codes[owners]
    scores = (ballot.settled.take(voxels) == ballot.values[codes]).astype(float)
    disputed = np.flatnonzero(neighbours >= 0)
    scores[disputed] = np.asarray(table[neighbours[disputed], codes[disputed]]).ravel()
    return np.bincount(owners, scores, len(rows))
