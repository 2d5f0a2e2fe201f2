"""Training a library's correctors: one without each fold, whose atlases are then neither its targets nor its voters."""

from collections.abc import Sequence
from functools import partial

from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.runtime.threads import Pool
from atlasfusion.training.correction import Corrector, TrainingSample, fit_corrector
from atlasfusion.training.cross_validation import FOLDS, NO_FOLD, Arrays, CrossValidation
from atlasfusion.training.features import FeatureMaps


def fit_correctors(
    validation: CrossValidation, atlases: Sequence[Atlas], pool: Pool, progress: Progress
) -> list[Corrector | None]:
    """By fold, and last the ensemble of those and of one that learned from all."""
    validation.map("Preparing the correction", _prepare, dict.fromkeys(atlases, ()), pool, progress)
    fits = pool.map(_fit_without, [(validation, atlases, fold) for fold in range(FOLDS + 1)])
    correctors = list(progress.track("Learning the correction", fits, [""] * (FOLDS + 1)))
    members = [corrector for corrector in correctors if corrector]
    return [*correctors[:FOLDS], Corrector.ensemble(members) if members else None]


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


def correction_sample(validation: CrossValidation, atlas: Atlas, fold: int) -> TrainingSample | None:
    """The atlas as the atlases outside `fold` segment it; None if there are none."""
    arrays = validation.cache.load(validation.key(atlas, "training sample", fold))
    if arrays is None:
        arrays = _store_samples(validation, atlas)[fold]
    if not arrays:
        return None
    ambiguous = validation.label_set.ambiguous(atlas.untraced)
    return TrainingSample(FeatureMaps.from_arrays(arrays), arrays["truth"], arrays["labelled"], ambiguous)


def _prepare(validation: CrossValidation, atlas: Atlas) -> None:
    correction_sample(validation, atlas, NO_FOLD)


def _fit_without(item: tuple[CrossValidation, Sequence[Atlas], int]) -> Corrector | None:
    validation, atlases, fold = item
    samples = [
        partial(correction_sample, validation, atlas, fold) for atlas in atlases if validation.fold(atlas) != fold
    ]
    return fit_corrector(samples, validation.labels, seed=fold)
