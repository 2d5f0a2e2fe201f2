"""What training found out about a library, and how that segments a new scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atlasfusion.fusion.run import Fused
from atlasfusion.fusion.table import METHODS
from atlasfusion.registration.registered import Registered
from atlasfusion.training.correction import Corrector
from atlasfusion.training.estimates import Estimator, signs
from atlasfusion.training.features import Evidence
from atlasfusion.training.recipe import CORRECTED, UNTRAINED, Fuser, Fusion, Recipe
from atlasfusion.training.space import CommonSpace

AUTO = "auto"
ESTIMATED = (AUTO, UNTRAINED.method, "majority")  # The methods that have an estimator of their own.


@dataclass(frozen=True, eq=False)
class Segmenter:
    """A recipe, and the corrector that it may call for."""

    recipe: Recipe
    corrector: Corrector | None

    def fuse(self, fuser: Fuser, steps: np.ndarray, lengths: np.ndarray, labels: Sequence[int]) -> Fused:
        """`steps` and `lengths` are as in `Evidence.of`."""

        def fuse(fusion: Fusion) -> Fused:
            if fusion == CORRECTED and fusion not in fuser.done:
                assert self.corrector is not None
                evidence, plain = Evidence.of(fuser, labels, steps, lengths), fuser(UNTRAINED)
                corrected = self.corrector.correct(evidence, labels, plain.labels, fuser.jobs)
                fuser.done[fusion] = Fused(*corrected, plain.details)
            return fuser(fusion)

        return self.recipe.apply(fuse, labels)


@dataclass(frozen=True, eq=False)
class Model:
    """`atlases` gives the name of each fingerprint that it was trained on.

    `final` is for new scans. Each of `folds` was fitted without one fold's atlases, so that it can be tested on them.
    """

    atlases: Mapping[str, str]
    labels: Sequence[int]
    space: CommonSpace
    final: Segmenter
    folds: Sequence[Segmenter]
    estimators: Mapping[str, Estimator]
    fingerprint: str = ""

    def assess(self, registered: Registered, fused: Fused, method: str) -> tuple[dict[int, float], dict[int, str]]:
        """The estimated Dice of the structures, and why some are doubtful. Most methods borrow an estimator."""
        if method not in self.estimators:
            method = ESTIMATED[1] if METHODS[method].needs_images else ESTIMATED[2]
        table = signs(registered, fused.labels, self.labels, fused.posteriors if method == AUTO else None)
        estimator = self.estimators[method]
        estimates = zip(self.labels, estimator.estimate(table).tolist(), strict=True)
        doubts = zip(self.labels, estimator.doubts(table), strict=True)
        poor = "all atlases match the scan poorly" if registered.poor else ""
        return (
            {label: round(dice, 3) for label, dice in estimates if dice >= 0},
            {label: poor or reason for label, reason in doubts if poor or reason},
        )
