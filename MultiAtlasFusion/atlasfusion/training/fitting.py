"""The stages of training in order: tune, learn the correction, select methods, test, and fit the estimate of Dice.

Every score here is of an atlas whose subject had no part in what is scored. A fold's networks never see its atlases,
neither as targets nor as voters, and a fold's settings are chosen on the scores of the other folds.
Every candidate is scored after cleaning, with which "auto" ends whether it is trained or not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from atlasfusion.errors import RunError
from atlasfusion.fusion.cleaning import clean_labels
from atlasfusion.fusion.posteriors import Posteriors
from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.runtime.threads import Pool
from atlasfusion.training.common_space import MOST_ATLASES
from atlasfusion.training.correction import Corrector, TrainingSample, fit_corrector
from atlasfusion.training.cross_validation import FOLDS, NO_FOLD, Arrays, CrossValidation, LeftOutCase
from atlasfusion.training.dice_estimate import UNCERTAINTY, DiceEstimator, measure_predictors
from atlasfusion.training.features import FeatureMaps
from atlasfusion.training.model import AUTO, BASELINE, ESTIMATED_METHODS, TrainedFusion, TrainedModel
from atlasfusion.training.selection import (
    CORRECTED,
    MAJORITY,
    UNTRAINED,
    FusionConfig,
    MethodSelection,
    select_methods,
)
from atlasfusion.training.tuning import TuningResult, fused_labels, tune

FEWEST_SUBJECTS = 5
_UNTUNED = {BASELINE: UNTRAINED, "majority": MAJORITY}
_MOST_COMPARED = 20  # Subjects on which all candidates are compared; further ones only teach the correction.


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """A model and its held-out scores. `dice` is by candidate, "auto" too, with shape (subjects, labels).

    `estimate_errors` are the mean absolute errors of the estimated Dice, and of guessing each structure's mean.
    """

    model: TrainedModel
    dice: dict[str, np.ndarray]
    estimate_errors: tuple[float, float]


class _Measured(NamedTuple):
    """One result of one atlas: the `predictors` of Dice, shape (labels, PREDICTORS), and the true `dice`."""

    predictors: np.ndarray
    dice: np.ndarray


def fit_model(validation: CrossValidation, pool: Pool, progress: Progress) -> TrainingResult:
    """Fit what `auto` does on a new scan, and the same without each fold, so that it can be tested on that fold."""
    folds, arguments = range(FOLDS + 1), dict.fromkeys(validation.held_out(), ())
    atlases = list(validation.map("Segmenting each atlas from the others", _prepare, arguments, pool, progress))
    independent = validation.one_a_subject(atlases)
    if len(independent) < FEWEST_SUBJECTS:
        cause = f"only {len(independent)} of its subjects could be segmented from the others"
        raise RunError("The library", cause, "Check that all show the same anatomy")
    tuned = tune(validation, independent, pool, progress)
    fits = pool.map(_fit_without, [(validation, atlases, fold) for fold in folds])
    correctors = list(progress.track("Learning the correction", fits, [""] * len(folds)))

    candidates = {
        atlas: (tuned[validation.fold(atlas)].candidates, correctors[validation.fold(atlas)])
        for atlas in independent[:_MOST_COMPARED]
    }
    outcomes = validation.map("Comparing methods", _compare, candidates, pool, progress)
    compared = {atlas: dice for atlas, (dice, _) in outcomes.items()}
    ensemble = [corrector for corrector in correctors if corrector]
    correctors[NO_FOLD] = Corrector.ensemble(ensemble) if ensemble else None
    trained = []
    for fold in folds:
        outside = [dice for atlas, dice in compared.items() if validation.fold(atlas) != fold]
        selection = _select(validation, outside, tuned[fold])
        trained.append(TrainedFusion(selection, correctors[fold] if CORRECTED in selection.configs else None))

    tests = {atlas: (trained[validation.fold(atlas)],) for atlas in independent}
    tested = {AUTO: validation.map("Testing the choice", _test, tests, pool, progress)}
    for method in ESTIMATED_METHODS[1:]:
        tested[method] = {atlas: measured[method] for atlas, (_, measured) in outcomes.items()}
    scores = _stacked([dice | {AUTO: tested[AUTO][atlas].dice} for atlas, dice in compared.items()])
    if mean_dice(scores[AUTO]) < mean_dice(scores[BASELINE]):
        defaults = TrainedFusion(MethodSelection(min(len(validation.library.atlases), MOST_ATLASES)), None)
        trained, tested[AUTO], scores[AUTO] = [defaults] * len(folds), tested[BASELINE], scores[BASELINE]
    predictors = {method: np.stack([one.predictors for one in each.values()]) for method, each in tested.items()}
    true = {method: np.stack([one.dice for one in each.values()]) for method, each in tested.items()}
    predictors[BASELINE][..., UNCERTAINTY] = 0  # Only the trained "auto" is sure to keep its posteriors.
    model = TrainedModel(
        {atlas.fingerprint: atlas.name for atlas in validation.library.atlases},
        validation.label_set,
        validation.space,
        trained[NO_FOLD],
        trained[:FOLDS],
        {method: DiceEstimator.fit(predictors[method], true[method]) for method in ESTIMATED_METHODS},
        [(key, subject) for key, subject in validation.subjects.items() if key != subject],
        mean_dice(scores[AUTO]),
    )
    errors = _estimate_errors(
        predictors[AUTO], true[AUTO], np.array([validation.fold(atlas) for atlas in tested[AUTO]])
    )
    return TrainingResult(model, scores, errors)


def mean_dice(dice: np.ndarray) -> float:
    """The mean over subjects of each one's mean over its structures, to four places, from shape (subjects, labels)."""
    return round(float(np.nanmean(dice, axis=1).mean()), 4)


def _select(validation: CrossValidation, scores: Sequence[Arrays], tuned: TuningResult) -> MethodSelection:
    """From some subjects' Dice by candidate. Structures that overlap share labels, so they keep the general method."""
    configs = _UNTUNED | tuned.candidates | {CORRECTED.method: CORRECTED}
    general, by_column = select_methods(_stacked(scores), BASELINE)
    by_structure = {
        label: configs[name]
        for column, name in by_column.items()
        if configs[name] != configs[general]
        and (label := validation.labels[column]) not in validation.label_set.overlapping
    }
    return MethodSelection(tuned.atlases, configs[general], by_structure)


def _stacked(scores: Sequence[Arrays]) -> Arrays:
    return {name: np.stack([one[name] for one in scores]) for name in scores[0] if all(name in one for one in scores)}


def _store_samples(validation: CrossValidation, atlas: Atlas) -> dict[int, Arrays]:
    """For each fold, the arrays of the atlas's training sample, in which only atlases outside that fold vote."""
    case, space = validation.case(atlas), validation.space
    voters = case.registered.atlases
    steps, samples = space.steps_in(case.registered), dict[int, Arrays]()
    for fold in reversed(range(FOLDS + 1)):
        if fold == validation.fold(atlas):
            continue
        samples[fold] = {}
        if kept := [index for index, one in enumerate(voters) if validation.fold(one.atlas) != fold]:
            maps = FeatureMaps.of(case.fusions_of(kept), validation.labels, steps, space.spacing)
            samples[fold] = maps.to_arrays() | {"truth": case.reference.labels, "labelled": case.reference.labelled}
        validation.cache.store(validation.key(atlas, "training sample", fold), samples[fold])
    return samples


def _sample(validation: CrossValidation, atlas: Atlas, fold: int) -> TrainingSample | None:
    arrays = validation.cache.load(validation.key(atlas, "training sample", fold))
    if arrays is None:
        arrays = _store_samples(validation, atlas)[fold]
    if not arrays:
        return None
    ambiguous = validation.label_set.ambiguous(atlas.untraced)
    return TrainingSample(FeatureMaps.from_arrays(arrays), arrays["truth"], arrays["labelled"], ambiguous)


def _prepare(validation: CrossValidation, atlas: Atlas) -> None:
    _sample(validation, atlas, NO_FOLD)


def _fit_without(item: tuple[CrossValidation, Sequence[Atlas], int]) -> Corrector | None:
    validation, atlases, fold = item
    samples = [partial(_sample, validation, atlas, fold) for atlas in atlases if validation.fold(atlas) != fold]
    return fit_corrector(samples, validation.labels, seed=fold)


def _compare(
    validation: CrossValidation, atlas: Atlas, candidates: Mapping[str, FusionConfig], corrector: Corrector | None
) -> tuple[Arrays, dict[str, _Measured]]:
    """The atlas's Dice by candidate, each of shape (labels,); and its results under the untrained estimated methods."""
    case, configs = validation.case(atlas), _UNTUNED | dict(candidates)
    fusions, reference = case.fusions, case.reference

    def cleaned_dice(labels: np.ndarray) -> np.ndarray:
        return reference.dice(clean_labels(labels, fusions.warped))

    def compare() -> Arrays:
        by_config = {config: cleaned_dice(fused_labels(fusions, config)) for config in dict.fromkeys(configs.values())}
        return {name: by_config[config] for name, config in configs.items()}

    def measure(method: str) -> Arrays:
        if method == BASELINE:
            fused = fusions.cleaned(fusions.fuse(UNTRAINED))
            return _measure(validation, case, fused.labels, fused.posteriors)._asdict()
        return _measure(validation, case, fusions.fuse(FusionConfig(method)).labels, None)._asdict()

    dice = validation.cached(atlas, ("compared after cleaning", configs), compare)
    if corrector and (sample := _sample(validation, atlas, NO_FOLD)):
        dice[CORRECTED.method] = cleaned_dice(corrector.correct(sample.maps, validation.labels, reference.labels)[0])
    return dice, {
        method: _Measured(**validation.cached(atlas, ("measured", method), partial(measure, method)))
        for method in ESTIMATED_METHODS[1:]
    }


def _test(validation: CrossValidation, atlas: Atlas, trained: TrainedFusion) -> _Measured:
    """The atlas under "auto", just as a new scan is segmented."""
    case = validation.case(atlas, trained.selection.atlases)
    auto = trained.fuse(case.fusions, case.registered, validation.space, validation.labels)
    return _measure(validation, case, auto.labels, auto.posteriors)


def _measure(
    validation: CrossValidation, case: LeftOutCase, labels: np.ndarray, posteriors: Posteriors | None
) -> _Measured:
    predictors = measure_predictors(case.registered, validation.label_set, labels, posteriors)
    return _Measured(predictors, case.reference.dice(labels))


def _estimate_errors(predictors: np.ndarray, dice: np.ndarray, folds: np.ndarray) -> tuple[float, float]:
    """The cross-validated mean absolute error of the estimated Dice, and that of guessing each structure's mean."""
    estimates, guesses = np.full((2, *dice.shape), np.nan)
    for fold in np.unique(folds):
        others = np.ma.masked_invalid(dice[folds != fold])
        estimator = DiceEstimator.fit(predictors[folds != fold], others.data)
        estimates[folds == fold] = [estimator.estimate(one) for one in predictors[folds == fold]]
        guesses[folds == fold] = others.mean(axis=0).filled(np.nan)
    return float(np.nanmean(np.abs(estimates - dice))), float(np.nanmean(np.abs(guesses - dice)))
