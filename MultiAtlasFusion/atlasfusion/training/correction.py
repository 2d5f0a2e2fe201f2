"""The learned correction (Wang and Yushkevich, Front. Neuroinform. 2013): the true label near a result's boundary.

One network serves all structures, so that its cost and its need for atlases do not grow with their number.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from atlasfusion.fusion.posteriors import Posteriors
from atlasfusion.parallel import LocalPool, stop_if_abandoned
from atlasfusion.training.features import Boundary, Evidence
from atlasfusion.training.network import Network
from atlasfusion.training.shares import Shares

Lesson = tuple[Evidence, np.ndarray]  # With the true labels in the same box.

_MOST_ROWS = 400_000
_EPOCHS = 6


@dataclass(frozen=True, eq=False)
class Corrector:
    """The networks of a stage are averaged. A later stage also sees the answer of the one before."""

    stages: Sequence[Sequence[Network]]

    @classmethod
    def joined(cls, members: Sequence["Corrector"]) -> "Corrector":
        stages = zip(*(member.stages for member in members), strict=True)
        return cls([[network for stage in alike for network in stage] for alike in stages])

    def shares(self, evidence: Evidence, jobs: int = 1) -> Shares | None:
        earlier = None
        for networks in self.stages:
            items = [(evidence, index, earlier, networks) for index in range(evidence.views[0].table.shape[0])]
            earlier = Shares.of_rows(evidence.image.shape, list(LocalPool(jobs).map(_structure, items)))
        return earlier

    def correct(
        self, evidence: Evidence, labels: Sequence[int], like: np.ndarray, jobs: int = 1
    ) -> tuple[np.ndarray, Posteriors]:
        """The labels, shaped and typed `like` a label map of the same box, and their posteriors."""
        shares = self.shares(evidence, jobs)
        assert shares is not None
        # Where two structures both hesitate, no background may open between them unless the atlases see some nearby.
        is_near = evidence.smooth(evidence.views[1].background, 1) > 0.01
        return shares.decide(labels, like, shares.background * is_near)


def _structure(item: tuple[Evidence, int, Shares | None, Sequence[Network]]) -> tuple[np.ndarray, np.ndarray]:
    evidence, index, earlier, networks = item
    stop_if_abandoned()
    boundary = Boundary(evidence, index, earlier)
    parts = [np.mean([network.probability(rows) for network in networks], axis=0) for rows in boundary.rows()]
    shares = np.concatenate([*parts, np.ones(len(boundary.certain), np.float32)])
    return np.append(boundary.voxels, boundary.certain)[shares > 1e-3], shares[shares > 1e-3]


def fit_corrector(
    lessons: Callable[[], Iterable[Lesson]], count: int, labels: Sequence[int], seed: int
) -> Corrector | None:
    """`lessons` yields `count` of them, one at a time. None if no voxel is in doubt."""
    random = np.random.default_rng(seed)
    rows, truths = [], []
    for evidence, truth in lessons():
        for index, label in enumerate(labels):
            if not (truth == label).any():
                continue
            boundary = Boundary(evidence, index)
            chosen = random.permutation(len(boundary.voxels))[: _MOST_ROWS // (count * len(labels)) + 1]
            rows += [part.astype(np.float16) for part in boundary.rows(chosen)]
            truths.append(truth.ravel()[boundary.voxels[chosen]] == label)
    if not rows:
        return None
    return Corrector([[Network.fit(np.vstack(rows), np.concatenate(truths), seed, _EPOCHS)]])
