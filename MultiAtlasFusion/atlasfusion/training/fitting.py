"""Training, from the common space to the estimate of Dice.

Every score here is of an atlas whose labels had no part in what is scored: a fold's networks never see its atlases,
neither as targets nor as voters, and a fold's settings are chosen on the scores of the other folds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from atlasfusion.errors import RunError
from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.runtime.threads import Pool
from atlasfusion.training.common_space import MOST_ATLASES
from atlasfusion.training.correction import Corrector, TrainingSample, fit_corrector
from atlasfusion.training.cross_validation import FOLDS, Arrays, CrossValidation, LeftOutCase, dice_row
from atlasfusion.training.dice_estimate import DiceEstimator, signs
from atlasfusion.training.features import FeatureMaps
from atlasfusion.training.model import AUTO, ESTIMATED, TrainedFusion, TrainedModel
from atlasfusion.training.selection import CORRECTED, UNTRAINED, FusionCache, FusionConfig, MethodSelection, choose
from atlasfusion.training.tuning import TuningResult, labels_by, tune

FEWEST_ATLASES = 5
BASELINE = "untrained"
_ALL = FOLDS  # The fold that holds no atlas: what is fitted without it is fitted on all.
_PLAIN = {BASELINE: UNTRAINED, "majority": FusionConfig("majority")}
_MOST_COMPARED = 20  # Atlases on which all candidates are compared; further ones only teach the correction.


@dataclass(frozen=True, eq=False)
class Training:
    """A model and its held-out scores. `dice` is by candidate, "auto" too: a row an atlas, a column a structure.

    `estimate_errors` are the mean absolute errors of the estimated Dice, and of guessing each structure's mean.
    """

    model: TrainedModel
    dice: dict[str, np.ndarray]
    tuned: TuningResult
    estimate_errors: tuple[float, float]


def fit_model(study: CrossValidation, pool: Pool, progress: Progress) -> Training:
    atlases = list(
        study.each(
            "Segmenting each atlas from the others", _prepare, dict.fromkeys(study.held_out(), ()), pool, progress
        )
    )
    if len(atlases) < FEWEST_ATLASES:
        cause = f"only {len(atlases)} of its atlases could be segmented from the others"
        raise RunError("The library", cause, "Check that all show the same anatomy")
    tuned = tune(study, atlases, pool, progress)
    fits = pool.map(_fit_without, [(study, atlases, fold) for fold in range(FOLDS + 1)])
    correctors = list(progress.track("Learning the correction", fits, [""] * (FOLDS + 1)))

    arguments = {a: (tuned[study.fold(a)].candidates, correctors[study.fold(a)]) for a in atlases[:_MOST_COMPARED]}
    compared = study.each("Comparing methods", _compare, arguments, pool, progress)
    recipes = [
        choose_recipe([row for atlas, row in compared.items() if study.fold(atlas) != fold], tuned[fold], study.labels)
        for fold in range(FOLDS + 1)
    ]
    members = [one for one in correctors if one]
    correctors[_ALL] = Corrector.joined(members) if members else None
    segmenters = [
        TrainedFusion(selection, corrector if CORRECTED in selection.fusions else None)
        for selection, corrector in zip(recipes, correctors, strict=True)
    ]

    def test(stage: str) -> tuple[dict[Atlas, Arrays], Arrays]:
        tested = study.each(stage, _test, {a: (segmenters[study.fold(a)],) for a in atlases}, pool, progress)
        return tested, _stacked([row | {AUTO: tested[atlas]["dice"][0]} for atlas, row in compared.items()])

    tested, scores = test("Testing the choice")
    if np.nanmean(scores[AUTO]) < np.nanmean(scores[BASELINE]):
        segmenters = [TrainedFusion(MethodSelection(min(len(study.library.atlases), MOST_ATLASES)), None)] * (FOLDS + 1)
        tested, scores = test("Testing the defaults")
    tables, dice = (np.stack([found[key] for found in tested.values()], axis=1) for key in ("signs", "dice"))
    estimators = {method: DiceEstimator.fit(tables[row], dice[row]) for row, method in enumerate(ESTIMATED)}
    names = {atlas.fingerprint: atlas.name for atlas in study.library.atlases}
    model = TrainedModel(names, study.labels, study.space, segmenters[_ALL], segmenters[:_ALL], estimators)
    folds = np.array([study.fold(atlas) for atlas in tested])
    return Training(model, scores, tuned[_ALL], _estimate_errors(tables[0], dice[0], folds))


def choose_recipe(rows: Sequence[Arrays], tuned: TuningResult, labels: Sequence[int]) -> MethodSelection:
    """From some atlases' Dice by candidate."""
    fusions = _PLAIN | tuned.candidates | {CORRECTED.method: CORRECTED}
    general, special = choose(_stacked(rows), BASELINE)
    chosen = {labels[column]: fusions[name] for column, name in special.items() if fusions[name] != fusions[general]}
    return MethodSelection(tuned.atlases, fusions[general], chosen)


def _stacked(rows: Sequence[Arrays]) -> Arrays:
    return {name: np.stack([row[name] for row in rows]) for name in rows[0] if all(name in row for row in rows)}


def _lessons(study: CrossValidation, atlas: Atlas) -> dict[int, Arrays]:
    """For each fold, the atlas as the atlases outside that fold see it."""
    case = study.case(atlas)
    fusion_cache, voters = FusionCache(case.registered.for_fusion()), case.registered.atlases
    steps, lessons = study.space.steps_in(case.registered), {}
    for fold in reversed(range(FOLDS + 1)):
        kept = [index for index, one in enumerate(voters) if study.fold(one.atlas) != fold]
        if fold != study.fold(atlas):
            evidence = (
                FeatureMaps.of(fusion_cache.only(kept), study.labels, steps, study.space.lengths) if kept else None
            )
            lessons[fold] = evidence.to_arrays() | {"truth": case.truth_in_box} if evidence else {}
            study.cache.store(study.key(atlas, "lesson", fold), lessons[fold])
    return lessons


def _lesson(study: CrossValidation, atlas: Atlas, fold: int) -> TrainingSample | None:
    arrays = study.cache.load(study.key(atlas, "lesson", fold))
    if arrays is None:
        arrays = _lessons(study, atlas)[fold]
    return (FeatureMaps.from_arrays(arrays), arrays["truth"]) if arrays else None


def _prepare(study: CrossValidation, atlas: Atlas) -> None:
    _lesson(study, atlas, _ALL)


def _fit_without(item: tuple[CrossValidation, Sequence[Atlas], int]) -> Corrector | None:
    study, atlases, fold = item
    lessons = [partial(_lesson, study, atlas, fold) for atlas in atlases if study.fold(atlas) != fold]
    return fit_corrector(lessons, study.labels, seed=fold)


def _dice(study: CrossValidation, case: LeftOutCase, found: np.ndarray) -> np.ndarray:
    return dice_row(found, case.truth_in_box, study.labels, case.truth)


def _compare(
    study: CrossValidation, atlas: Atlas, candidates: Mapping[str, FusionConfig], corrector: Corrector | None
) -> Arrays:
    case, fusions = study.case(atlas), _PLAIN | dict(candidates)
    fusion_cache = FusionCache(case.registered.for_fusion())
    dice = study.remembered(
        atlas,
        ("compared", fusions),
        lambda: {name: _dice(study, case, labels_by(fusion_cache, fusion)) for name, fusion in fusions.items()},
    )
    if corrector and (lesson := _lesson(study, atlas, _ALL)):
        dice[CORRECTED.method] = _dice(study, case, corrector.correct(lesson[0], study.labels, case.truth_in_box)[0])
    return dice


def _test(study: CrossValidation, atlas: Atlas, segmenter: TrainedFusion) -> Arrays:
    """The signs and the Dice under each of `ESTIMATED`."""
    case = study.case(atlas, segmenter.selection.atlases)
    fusion_cache = FusionCache(case.registered.for_fusion())
    auto = segmenter.fuse(fusion_cache, study.space.steps_in(case.registered), study.space.lengths, study.labels)
    results = [
        (auto.labels, auto.posteriors),
        *((fusion_cache(FusionConfig(method)).labels, None) for method in ESTIMATED[1:]),
    ]
    return {
        "signs": np.stack([signs(case.registered, found, study.labels, posteriors) for found, posteriors in results]),
        "dice": np.stack([_dice(study, case, found) for found, _ in results]),
    }


def _estimate_errors(tables: np.ndarray, dice: np.ndarray, folds: np.ndarray) -> tuple[float, float]:
    estimates, guesses = np.full((2, *dice.shape), np.nan)
    for fold in np.unique(folds):
        others = np.ma.masked_invalid(dice[folds != fold])
        estimator = DiceEstimator.fit(tables[folds != fold], others.data)
        estimates[folds == fold] = [estimator.estimate(table) for table in tables[folds == fold]]
        guesses[folds == fold] = others.mean(axis=0).filled(np.nan)
    return float(np.nanmean(np.abs(estimates - dice))), float(np.nanmean(np.abs(guesses - dice)))
