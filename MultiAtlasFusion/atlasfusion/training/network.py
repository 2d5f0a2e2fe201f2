"""A small neural network: fitted by scikit-learn, kept as plain arrays, and applied by NumPy."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from atlasfusion.errors import import_extra
from atlasfusion.parallel import stop_if_abandoned

_HIDDEN = (96, 48)
_BATCH, _CHUNK = 256, 8192
_RATE, _NOISE = 2e-3, 0.15


def learner() -> AbstractContextManager:
    """Refuses if scikit-learn is missing. Within it BLAS has one thread, since more would change the last bits."""
    import_extra("sklearn.neural_network", "scikit-learn", "Training")
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


@dataclass(frozen=True, eq=False)
class Network:
    """Each layer is a matrix whose last row is the bias; rectifiers lie between them."""

    layers: Sequence[np.ndarray]

    def probability(self, rows: np.ndarray) -> np.ndarray:
        for layer in self.layers[:-1]:
            rows = np.maximum(rows @ layer[:-1] + layer[-1], 0)
        return expit(rows @ self.layers[-1][:-1, 0] + self.layers[-1][-1, 0])

    @classmethod
    def fit(cls, rows: np.ndarray, truths: np.ndarray, seed: int, examples: int, penalty: float) -> "Network":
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
    def fit_linear(cls, rows: np.ndarray, truths: np.ndarray) -> "Network":
        """Logistic regression, which is a network of one layer."""
        from sklearn.linear_model import LogisticRegression

        fitted = LogisticRegression(C=0.1, solver="newton-cholesky").fit(rows.astype(float), truths)
        return cls([np.vstack([fitted.coef_.T, fitted.intercept_]).astype(np.float32)])
