"""Posteriors label by label, which is how the learned correction reads and writes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from atlasfusion.fusion.ballot import as_volume
from atlasfusion.fusion.posteriors import Posteriors
from atlasfusion.grid import Box

_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Shares:
    """`table` has a row for each structure of the library, and a column for each voxel of the 3-D `shape`.

    What the structures leave of a voxel is the background's.
    """

    shape: tuple[int, ...]
    table: sparse.csr_array

    @classmethod
    def of(cls, posteriors: Posteriors | None, labels: Sequence[int]) -> "Shares":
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
    def of_rows(cls, shape: tuple[int, ...], rows: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Shares":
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
