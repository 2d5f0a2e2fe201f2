"""Train a library on its own atlases, for `method="auto"`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasfusion.errors import listing
from atlasfusion.io.atomic import atomic_path
from atlasfusion.io.backups import move_aside
from atlasfusion.io.formats import FilePath
from atlasfusion.library.library import Library, LibrarySource, model_paths, open_library, writable_path
from atlasfusion.progress import Listener, Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.runtime.cluster import open_pool
from atlasfusion.training.common_space import MOST_ATLASES, build_space
from atlasfusion.training.correction import reproducible_learning
from atlasfusion.training.cross_validation import CrossValidation, group_subjects
from atlasfusion.training.fitting import FEWEST_SUBJECTS, TrainingResult, fit_model, mean_dice
from atlasfusion.training.model import AUTO, BASELINE, save
from atlasfusion.training.selection import CORRECTED, JOINT, UNTRAINED, MethodSelection
from atlasfusion.training.subjects import find_subjects
from atlasfusion.workflows.memory import fit_to_memory


@dataclass(frozen=True)
class Trained:
    """`model` is the file written, or None if the library has too few subjects. `summary` is a few sentences.

    `steps` is the mean Dice on left-out atlases of each candidate that was tried, after cleaning.
    """

    model: Path | None
    summary: list[str]
    steps: dict[str, float]
    warnings: list[str]


def train(
    library: LibrarySource,
    *,
    names: FilePath | None = None,
    exclude: Sequence[str] = (),
    trust_image_geometry: bool = False,
    cache: FilePath | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Listener | None = None,
) -> Trained:
    """Segment each atlas from the others, and keep what works best. From then on `segment` uses it by default.

    Needs scikit-learn, and five subjects. Atlases of one person, whether the library says so or their scans do, are
    left out together. The same atlases give the same model, and a stopped run goes on where it was. The keywords are
    as in `segment`.

        print(*train("atlases").summary)
    """
    reporter = Progress(progress)
    reporter.report("Checking the library")
    as_trained = open_library(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    opened = as_trained.current or as_trained
    for warning in opened.warnings:
        reporter.warn(warning)
    if refusal := _too_few_subjects(as_trained, group_subjects(opened.atlases), reporter):
        return refusal
    path, store = writable_path(opened, "model"), Cache.open(cache)
    with reproducible_learning(), open_pool(jobs, scheduler, reporter) as pool:
        pool = fit_to_memory(pool, opened, reporter, best=MOST_ATLASES, whole_targets=True)
        space = build_space(opened.atlases, store, pool, reporter)
        validation = find_subjects(CrossValidation(opened, space, store), pool, reporter)
        if refusal := _too_few_subjects(as_trained, validation.subjects, reporter):
            return refusal
        training = fit_model(validation, pool, reporter)
    steps = {name: mean_dice(dice) for name, dice in training.dice.items()}
    summary = [*_on_selection(training.model.final.selection, opened), *_on_accuracy(training, steps, validation)]
    with atomic_path(path) as staged:
        save(training.model, staged)
        if path.is_file() and path.read_bytes() != staged.read_bytes():
            summary.append(f"The earlier model is kept in {move_aside([path], path.parent)}.")
    if opened.root and not path.is_relative_to(opened.root):
        summary.append("The library is read-only, so the model is kept in your own folder.")
    return Trained(path, summary, steps, reporter.warnings)


def _too_few_subjects(library: Library, subjects: Mapping[str, str], progress: Progress) -> Trained | None:
    count = len(set(subjects.values()))
    if count >= FEWEST_SUBJECTS:
        return None
    too_few = f"Training needs at least {FEWEST_SUBJECTS} different atlases, and this library has {count}"
    if count < len(library.atlases):
        which = "all" if count == 1 else "some"
        too_few += f": {which} of its {len(library.atlases)} seem to show the same person"
    progress.warn(f"{too_few}.")
    summary = [f"{too_few}.", "The defaults are kept."]
    # A model from before the rescans were known would go on giving estimates that are too high.
    for path in filter(Path.is_file, model_paths(library, "model")):
        try:
            summary.append(f"The earlier model is no longer used, and is kept in {move_aside([path], path.parent)}.")
        except OSError:
            summary[1] = f"The earlier model {path} is still used, and its estimated Dice is too high. Remove it."
    return Trained(None, summary, {}, progress.warnings)


def _on_selection(selection: MethodSelection, library: Library) -> list[str]:
    general = f"{JOINT} with the learned correction" if selection.general == CORRECTED else str(selection.general)
    atlases = "all" if selection.atlases >= len(library.atlases) else "the best"
    sentences = [f"From now on auto fuses {atlases} {selection.atlases} atlases by {general}, and cleans the shapes."]
    if selection.configs == [UNTRAINED]:
        sentences.append("That is the untrained default: nothing else that was tried was clearly better.")
    for config in selection.configs[1:]:
        names = [library.structures[label].name for label, own in selection.by_structure.items() if own == config]
        sentences.append(f"It uses {config} for {listing(names)}.")
    return sentences


def _on_accuracy(training: TrainingResult, steps: Mapping[str, float], validation: CrossValidation) -> list[str]:
    library, dice = validation.library, training.dice[AUTO]
    subjects, (error, guess) = len(set(validation.subjects.values())), training.estimate_errors
    of = f" of the library's {len(library.atlases)}" if len(dice) < len(library.atlases) else ""
    sentences = [
        f"On {len(dice)} left-out atlases{of} its mean Dice is {steps[AUTO]:.3f}, "
        f"against {steps[BASELINE]:.3f} untrained."
    ]
    if subjects < len(library.atlases):
        sentences.append(
            f"Some atlases seem to show the same person. Each of the {subjects} subjects was left out with all its "
            "atlases, and counts once."
        )
    unscored = {label for label, column in zip(validation.labels, dice.T, strict=True) if np.isnan(column).all()}
    if names := [one.name for label, one in library.named_structures.items() if label in unscored]:
        sentences.append(f"That Dice does not cover {listing(names)}, which none of those atlases has.")
    return [
        *sentences,
        f"Results now carry an estimated Dice. On left-out atlases it was off by {error:.3f} on average; "
        f"guessing each structure's mean was off by {guess:.3f}.",
    ]
