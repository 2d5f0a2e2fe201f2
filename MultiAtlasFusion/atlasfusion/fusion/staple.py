"""Multi-label STAPLE: expectation-maximisation over one confusion matrix an atlas.

Voxels with the same votes have the same posteriors, so the work is done once for each distinct pattern of votes.
A zero of a confusion matrix stays zero, so each pattern keeps only the true labels that the start leaves possible.
"""

import numpy as np
from scipy import sparse

from atlasfusion.fusion.task import FusionOutput, FusionTask, add_votes, parts, to_posteriors
from atlasfusion.fusion.votes import VoteTable

_CONVERGED = 1e-5
_MOST_ITERATIONS = 5000
_ATLASES_A_GROUP = 5


def staple(task: FusionTask) -> FusionOutput:
    vote_table, count = task.vote_table, len(task.vote_table.values)
    first, pattern_of_row = _distinct_columns(vote_table.votes, count + 1)
    patterns, voxels = vote_table.votes[:, first], np.bincount(pattern_of_row).astype(float)
    if not (task.settings["disputed_only"] and len(first)):
        agreed, agreed_voxels = _agreed_patterns(vote_table)
        patterns, voxels = np.hstack([patterns, agreed]), np.append(voxels, agreed_voxels)

    model = _Model(patterns, voxels, count)
    iterations, change = 0, np.inf
    task.progress.report("Estimating the atlases' performance")
    while change >= _CONVERGED and iterations < _MOST_ITERATIONS:
        change, iterations = model.improve(), iterations + 1
    if change >= _CONVERGED:
        task.progress.warn(f"STAPLE stopped after {iterations} iterations, with entries still moving by {change:.1g}")

    table = sparse.csr_array((model.expect().astype(np.float32), model.truths, model.starts), (len(voxels), count))
    table.data[table.data < 1e-7] = 0
    table.eliminate_zeros()
    # Where the start leaves no label possible, as at any dispute of two atlases, the plain votes stand.
    stuck = np.flatnonzero(np.diff(model.starts) == 0)
    if stuck.size:
        votes = [to_posteriors(*add_votes(patterns[:, stuck[part]]), count) for part in parts(len(stuck), count, 2**22)]
        table = task.stack([table, *votes])
        rows = np.arange(len(voxels))
        rows[stuck] = len(voxels) + np.arange(len(stuck))
        pattern_of_row = rows[pattern_of_row]
    matrices = [matrix.T.round(6).tolist() for matrix in model.confusion[:, :count]]
    names = [atlas.name for atlas in task.library.atlases]
    details = {
        "iterations": iterations,
        "labels": vote_table.values.tolist(),
        "confusion": [{"atlas": name, "matrix": matrix} for name, matrix in zip(names, matrices, strict=True)],
    }
    return FusionOutput(table[pattern_of_row], details)


class _Model:
    """`confusion` is θ[atlas, said, true]; its last row, for abstention, is 1 and so says nothing.

    Each pattern's possible true labels are `truths[starts[pattern] : starts[pattern + 1]]`: its *pairs*.
    A few atlases together make far fewer distinct patterns than all do, so products over atlases are taken by groups.
    """

    def __init__(self, patterns: np.ndarray, voxels: np.ndarray, count: int) -> None:
        prior = sum(np.bincount(votes, voxels, count + 1)[:count] for votes in patterns)
        # ITK scales its start over the true labels; doing the same leads to the same local optimum.
        self.confusion = _normalised(_count_against_majority(patterns, voxels, count), axis=2)
        owners, self.truths = _possible_truths(patterns, self.confusion > 0)
        sizes = np.bincount(owners, minlength=len(voxels))
        self.starts = np.append(0, np.cumsum(sizes)).astype(np.int32)
        self._firsts, self._sizes = self.starts[:-1][sizes > 0], sizes[sizes > 0]
        self._log_prior, self._voxels = np.log(np.maximum(prior, 1e-300))[self.truths], voxels[owners]
        self._groups = []
        for part in parts(len(patterns), 1, _ATLASES_A_GROUP):
            columns = np.vstack([patterns[part][:, owners], self.truths.astype(patterns.dtype)])
            first, inverse = _distinct_columns(columns, count + 1)
            atlases = np.arange(len(patterns))[part, None]
            self._groups.append((((atlases * (count + 1)) + columns[:-1, first]) * count + self.truths[first], inverse))

    def expect(self) -> np.ndarray:
        """The posterior W of each pair."""
        logs, weights = np.log(self.confusion.clip(min=1e-300)), self._log_prior.copy()
        for cells, inverse in self._groups:
            weights += logs.take(cells).sum(axis=0).take(inverse)
        weights -= np.repeat(np.maximum.reduceat(weights, self._firsts), self._sizes)
        np.exp(weights.clip(min=-300, out=weights), out=weights)
        weights /= np.repeat(np.add.reduceat(weights, self._firsts), self._sizes)
        return weights

    def improve(self) -> float:
        """One E and one M step. Returns the largest change of an entry."""
        weights, sums = self.expect() * self._voxels, np.zeros(self.confusion.size)
        for cells, inverse in self._groups:
            sums += np.bincount(cells.ravel(), np.tile(np.bincount(inverse, weights), len(cells)), sums.size)
        before, self.confusion = self.confusion, _normalised(sums.reshape(self.confusion.shape))
        return float(np.abs(self.confusion - before).max())


def _normalised(sums: np.ndarray, axis: int = 1) -> np.ndarray:
    confusion, said = np.ones(sums.shape), sums[:, :-1]
    confusion[:, :-1] = said / said.sum(axis=axis, keepdims=True).clip(min=1e-300)
    return confusion


def _count_against_majority(patterns: np.ndarray, voxels: np.ndarray, count: int) -> np.ndarray:
    """How often each atlas says what, by the majority's label. Tied voxels do not count."""
    sums = np.zeros((len(patterns), (count + 1) * count))
    for part in parts(len(voxels), count, 2**22):
        codes, scores = add_votes(patterns[:, part])
        scores[:, codes == count] = 0
        rows, columns = np.nonzero(scores == scores.max(axis=1, keepdims=True))
        shares = (voxels[part] * (np.bincount(rows) == 1))[rows]
        for total, votes in zip(sums, patterns[:, part], strict=True):
            total += np.bincount(votes[rows].astype(np.intp) * count + codes[columns], shares, total.size)
    return sums.reshape(len(patterns), count + 1, count)


def _possible_truths(patterns: np.ndarray, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs, as patterns and true labels."""
    bits, count, pairs = np.packbits(possible, axis=2), possible.shape[2], [np.empty(0, np.intp)]
    for part in parts(patterns.shape[1], count, 2**22):
        rows = [table.take(votes, axis=0) for table, votes in zip(bits, patterns[:, part], strict=True)]
        allowed = np.unpackbits(np.bitwise_and.reduce(rows), axis=1, count=count)
        pairs.append(np.flatnonzero(allowed.view(bool)) + part.start * count)
    owners, truths = np.divmod(np.concatenate(pairs), count)
    return owners.astype(np.int32), truths.astype(np.int32)


def _agreed_patterns(vote_table: VoteTable) -> tuple[np.ndarray, np.ndarray]:
    """The patterns of the voxels that are not disputed, which differ in their label and in who abstains."""
    codes = vote_table.encode(vote_table.settled).ravel()
    codes[vote_table.voxels] = vote_table.abstention
    begins = np.ones(codes.size, bool)
    begins[1:] = codes[1:] != codes[:-1]
    for reach in vote_table.reaches:
        if reach is not None:
            begins[1:] |= reach.ravel()[1:] != reach.ravel()[:-1]
    starts = np.flatnonzero(begins)
    votes = np.tile(codes[starts], (len(vote_table.reaches), 1))
    for row, reach in zip(votes, vote_table.reaches, strict=True):
        if reach is not None:
            row[~reach.take(starts)] = vote_table.abstention
    first, inverse = _distinct_columns(votes, vote_table.abstention + 1)
    voxels = np.bincount(inverse, np.diff(starts, append=codes.size))
    spoken = (votes[:, first] != vote_table.abstention).any(axis=0)
    return votes[:, first[spoken]], voxels[spoken]


def _distinct_columns(matrix: np.ndarray, base: int) -> tuple[np.ndarray, np.ndarray]:
    """The index of one of each distinct column, and which of them each column is. Entries are below `base`."""
    keys, bound = np.zeros(matrix.shape[1], np.int64), 1
    for row in matrix:
        if bound * base >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, bound = keys * base + row, bound * base
    kinds, inverse = np.unique(keys, return_inverse=True)
    first = np.empty(len(kinds), np.intp)
    first[inverse] = np.arange(len(keys))
    return first, inverse
