"""A small neural network: fitted by scikit-learn, kept as plain arrays, and applied by NumPy.

The learned correction (Wang and Yushkevich, Front. Neuroinform. 2013): the true label near a result's boundary.

One network serves all structures, so that its cost and its need for atlases do not grow with their number.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from atlasfusion.errors import import_extra
from atlasfusion.fusion.posteriors import Posteriors, StructurePosteriors
from atlasfusion.runtime.threads import LocalPool, stop_if_abandoned
from atlasfusion.training.cross_validation import count_labels
from atlasfusion.training.features import BoundaryFeatures, FeatureMaps

_HIDDEN = (96, 48)
_BATCH, _CHUNK = 256, 8192
_RATE, _NOISE = 2e-3, 0.15
TrainingSample = tuple[FeatureMaps, np.ndarray]  # With the true labels in the same box.

_MOST_ROWS = 500_000
_MOST_VARIATIONS = 4
_EPOCHS, _MOST_EPOCHS, _EXAMPLES = 5, 60, (60_000, 1_500_000)
_PENALTIES, _PENALTY_ROWS = (0.03, 0.2), 30_000  # The weights' penalty falls as the rows grow in number.
_BACKGROUND_ODDS = 0.8  # Dice is best served by taking a voxel at a little under even odds.


def learner() -> AbstractContextManager:
    """Refuses if scikit-learn is missing. Within it BLAS has one thread, since more would change the last bits."""
    import_extra("sklearn.neural_network", "scikit-learn", "Training")
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


@dataclass(frozen=True, eq=False)
class Perceptron:
    """Each layer is a matrix whose last row is the bias; rectifiers lie between them."""

    layers: Sequence[np.ndarray]

    def probability(self, rows: np.ndarray) -> np.ndarray:
        for layer in self.layers[:-1]:
            rows = np.maximum(rows @ layer[:-1] + layer[-1], 0)
        return expit(rows @ self.layers[-1][:-1, 0] + self.layers[-1][-1, 0])

    @classmethod
    def fit(cls, rows: np.ndarray, truths: np.ndarray, seed: int, examples: int, penalty: float) -> "Perceptron":
        """Noise on the rows stands in for more atlases, and the mean of the later weights for a falling rate."""
        from sklearn.neural_network import MLPClassifier

        random = np.random.default_rng(seed)
        size = min(_CHUNK, len(rows))
        classifier = MLPClassifier(
            _HIDDEN,
            alpha=penalty,
            batch_size=min(_BATCH, size),
            learning_rate_init=_RATE,
            shuffle=False,
            random_state=seed,
        )
        noise = _NOISE * random.standard_normal((2 * size, rows.shape[1]), np.float32)
        rounds = max(examples // size, 2)
        later = []
        for turn in range(rounds):
            stop_if_abandoned()
            chosen, start = random.integers(len(rows), size=size), random.integers(size)
            classifier.partial_fit(rows[chosen] + noise[start : start + size], truths[chosen], classes=[False, True])
            for weights in classifier.coefs_:
                weights[np.abs(weights) < 1e-12] = 0  # Those of dead units would decay into slow subnormal numbers.
            if turn >= rounds // 2:
                later.append([np.vstack(pair) for pair in zip(classifier.coefs_, classifier.intercepts_, strict=True)])
        return cls([np.stack(layer).mean(axis=0) for layer in zip(*later, strict=True)])

    @classmethod
    def fit_linear(cls, rows: np.ndarray, truths: np.ndarray) -> "Perceptron":
        """Logistic regression, which is a network of one layer."""
        from sklearn.linear_model import LogisticRegression

        fitted = LogisticRegression(C=0.1, solver="newton-cholesky").fit(rows.astype(float), truths)
        return cls([np.vstack([fitted.coef_.T, fitted.intercept_]).astype(np.float32)])


@dataclass(frozen=True, eq=False)
class Corrector:
    """The networks of each stage are averaged. The `second` stage sees only the answer of the `first`."""

    first: Sequence[Perceptron]
    second: Sequence[Perceptron]

    @classmethod
    def joined(cls, members: Sequence["Corrector"]) -> "Corrector":
        return cls([net for one in members for net in one.first], [net for one in members for net in one.second])

    def correct(
        self, evidence: FeatureMaps, labels: Sequence[int], like: np.ndarray, jobs: int = 1
    ) -> tuple[np.ndarray, Posteriors]:
        """The labels, shaped and typed `like` a label map of the same box, and their posteriors."""
        first = _answer(evidence, self.first, BoundaryFeatures.rows, jobs)
        shares = _answer(evidence, self.second, lambda boundary: [boundary.second_rows(first)], jobs)
        # Where two structures both hesitate, no background may open between them unless the atlases see some nearby.
        is_near = evidence.smooth(evidence.views[1].background, 1) > 0.01
        return shares.decide(labels, like, _BACKGROUND_ODDS * shares.background * is_near)


def _answer(
    evidence: FeatureMaps,
    networks: Sequence[Perceptron],
    rows_of: Callable[[BoundaryFeatures], Iterable[np.ndarray]],
    jobs: int = 1,
) -> StructurePosteriors:
    def structure(index: int) -> tuple[np.ndarray, np.ndarray]:
        stop_if_abandoned()
        boundary = BoundaryFeatures(evidence, index)
        parts = [np.mean([network.probability(rows) for network in networks], axis=0) for rows in rows_of(boundary)]
        shares = np.concatenate([*parts, np.ones(len(boundary.certain), np.float32)])
        return np.append(boundary.voxels, boundary.certain)[shares > 1e-3], shares[shares > 1e-3]

    indices = range(evidence.views[0].table.shape[0])
    return StructurePosteriors.of_rows(evidence.image.shape, list(LocalPool(jobs).map(structure, indices)))


def fit_corrector(
    lessons: Sequence[Callable[[], TrainingSample | None]], labels: Sequence[int], seed: int
) -> Corrector | None:
    """Lessons are loaded one at a time. None if they hold too little that is in doubt.

    A network's answers on its own lessons are too good for the second stage to learn from. So two stand-ins are
    fitted on half of the lessons each, and answer on the other half.
    """
    random = np.random.default_rng(seed)
    quota = _MOST_ROWS // (max(len(lessons), 1) * len(labels)) + 1
    halves, distinct = [_Sample(labels, quota, random) for _ in range(2)], 0
    for number, load in enumerate(lessons):
        if lesson := load():
            distinct += halves[number % 2].add_variations(*lesson)
    if not all(half.is_mixed for half in halves):
        return None
    examples = min(int(np.clip(_EPOCHS * distinct, *_EXAMPLES)), _MOST_EPOCHS * distinct)
    penalty = float(np.clip(_PENALTY_ROWS / distinct, *_PENALTIES))
    rows, truths = zip(*(half.arrays() for half in halves), strict=True)
    stand_ins = [Perceptron.fit(*half, seed, examples // 4, penalty) for half in zip(rows, truths, strict=True)]
    first = Perceptron.fit(np.vstack(rows), np.concatenate(truths), seed, examples, penalty)

    sample = _Sample(labels, quota, random)
    for number, load in enumerate(lessons):
        if lesson := load():
            answer = _answer(lesson[0], [stand_ins[1 - number % 2]], BoundaryFeatures.rows)
            sample.rows += [boundary.second_rows(answer)[chosen] for boundary, chosen in sample.draw(*lesson)]
    return Corrector([first], [Perceptron.fit_linear(*sample.arrays())]) if sample.is_mixed else None


@dataclass
class _Sample:
    """Rows to learn from: at most `quota` for each structure of each lesson, so that small structures count."""

    labels: Sequence[int]
    quota: int
    random: np.random.Generator
    rows: list[np.ndarray] = field(default_factory=list)
    truths: list[np.ndarray] = field(default_factory=list)

    def draw(self, evidence: FeatureMaps, truth: np.ndarray) -> Iterator[tuple[BoundaryFeatures, np.ndarray]]:
        """Notes the truth of some voxels of each boundary; the caller adds their rows."""
        for index in np.flatnonzero(count_labels(truth, self.labels)).tolist():
            stop_if_abandoned()
            boundary = BoundaryFeatures(evidence, index)
            chosen = self.random.permutation(len(boundary.voxels))[: self.quota]
            self.truths.append(truth.ravel()[boundary.voxels[chosen]] == self.labels[index])
            yield boundary, chosen

    def add_variations(self, evidence: FeatureMaps, truth: np.ndarray) -> int:
        """First-stage rows of a lesson, varied as often as the quota allows. Returns the rows of one variation."""
        for variation in range(1, _MOST_VARIATIONS + 1):
            drawn = 0
            for boundary, chosen in self.draw(evidence.varied(self.random), truth):
                self.rows += [part.astype(np.float16) for part in boundary.rows(chosen)]
                drawn += len(chosen)
            if (variation + 1) * drawn > self.quota * len(self.labels):
                break
        return drawn

    @property
    def is_mixed(self) -> bool:
        return any(truths.any() for truths in self.truths) and not all(truths.all() for truths in self.truths)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        rows, self.rows = np.vstack(self.rows), []
        return rows, np.concatenate(self.truths)
