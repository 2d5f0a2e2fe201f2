"""Majority voting, and voting weighted by image similarity (Artaechevarria et al., IEEE TMI 28(8), 2009)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from atlasfusion.fusion import similarity
from atlasfusion.fusion.ballot import Block
from atlasfusion.fusion.native import partial_votes
from atlasfusion.fusion.task import Outcome, Task, add_votes
from atlasfusion.fusion.windows import Window


def majority(task: Task) -> Outcome:
    if task.settings["partial_volume"]:
        table = partial_votes(task)
        table.data /= np.repeat(table.sum(axis=1), np.diff(table.indptr))
        return Outcome(table)
    return Outcome(task.tally(lambda block: add_votes(task.ballot.votes[:, block.rows])))


def global_msd(task: Task) -> Outcome:
    return _vote_globally(task, similarity.global_msd, lower_is_better=True)


def global_ncc(task: Task) -> Outcome:
    return _vote_globally(task, similarity.global_ncc)


def global_mi(task: Task) -> Outcome:
    return _vote_globally(task, similarity.global_mi)


def local_msd(task: Task) -> Outcome:
    return _vote_locally(task, similarity.local_msd, lower_is_better=True)


def local_ncc(task: Task) -> Outcome:
    return _vote_locally(task, similarity.local_ncc)


def local_mi(task: Task) -> Outcome:
    return _vote_locally(task, similarity.local_nmi)


def _vote_globally(task: Task, measure: Callable[[Task, int], float], lower_is_better: bool = False) -> Outcome:
    measures = list(task.each_atlas("Comparing", lambda atlas: measure(task, atlas)))
    report = [{"atlas": one.name, "measure": value} for one, value in zip(task.library.atlases, measures, strict=True)]
    return Outcome(_vote(task, lambda block: np.array(measures)[:, None], lower_is_better), {"similarity": report})


def _vote_locally(
    task: Task, measure: Callable[[Task, Block, Window], np.ndarray], lower_is_better: bool = False
) -> Outcome:
    window = Window(task.radii("radius"), task.settings["window"])
    return Outcome(_vote(task, lambda block: measure(task, block, window), lower_is_better))


def _vote(task: Task, measure: Callable[[Block], np.ndarray], lower_is_better: bool) -> sparse.csr_array:
    def score(block: Block) -> tuple[np.ndarray, np.ndarray]:
        votes = task.ballot.votes[:, block.rows]
        voting = votes != task.ballot.abstention
        merit = _merit(measure(block), voting, lower_is_better)
        if task.settings["selection"]:
            return add_votes(votes, voting * (merit >= 1 - 1e-9))
        return add_votes(votes, voting * merit ** abs(task.settings["gain"]))

    return task.tally(score)


def _merit(measures: np.ndarray, voting: np.ndarray, lower_is_better: bool) -> np.ndarray:
    """Each atlas's measure relative to the best one's, in 0..1, so that no gain overflows.

    Atlases with a difference of 0 share all the weight; where every similarity is 0 the vote is unweighted.
    """
    measures = np.where(voting, measures, np.inf if lower_is_better else 0)
    best = measures.min(axis=0) if lower_is_better else measures.max(axis=0)
    smaller, larger = (best, measures) if lower_is_better else (measures, best)
    return np.divide(smaller, larger, out=np.ones(measures.shape), where=larger > 0)
