"""Train a library on its own atlases, for `method="auto"`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlasfusion.errors import listing
from atlasfusion.io.formats import FilePath
from atlasfusion.library.library import Library, LibrarySource, open_library, writable_path
from atlasfusion.progress import Listener, Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.runtime.cluster import open_pool
from atlasfusion.training.common_space import MOST_ATLASES, build_space
from atlasfusion.training.correction import learner
from atlasfusion.training.cross_validation import CrossValidation
from atlasfusion.training.fitting import BASELINE, FEWEST_ATLASES, Training, fit_model
from atlasfusion.training.model import AUTO, save
from atlasfusion.training.selection import CORRECTED, UNTRAINED
from atlasfusion.workflows.memory import fit_to_memory


@dataclass(frozen=True)
class Trained:
    """`model` is the file written; None if there are too few atlases. `steps` is the held-out Dice of all it tried."""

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

    Needs scikit-learn. The same atlases give the same model, and a stopped run goes on where it was.

        print(*train("atlases").summary)
    """
    reporter = Progress(progress)
    reporter.report("Checking the library")
    opened = open_library(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    for warning in opened.warnings:
        reporter.warn(warning)
    if (count := len({atlas.fingerprint for atlas in opened.atlases})) < FEWEST_ATLASES:
        too_few = f"Training needs at least {FEWEST_ATLASES} different atlases, and this library has {count}."
        reporter.warn(too_few)
        return Trained(None, [too_few, f"The defaults are kept: auto is {UNTRAINED}."], {}, reporter.warnings)
    path, store = writable_path(opened, "model"), Cache.open(cache)
    with learner(), open_pool(jobs, scheduler, reporter) as pool:
        pool = fit_to_memory(pool, opened, reporter, best=MOST_ATLASES, whole_targets=True)
        training = fit_model(
            CrossValidation(opened, build_space(opened.atlases, store, pool, reporter), store), pool, reporter
        )
    save(training.model, path)
    steps = {name: round(float(np.nanmean(dice, axis=1).mean()), 4) for name, dice in training.dice.items()}
    summary = _summary(training, steps, opened)
    if opened.root and not path.is_relative_to(opened.root):
        summary.append("The library is read-only, so the model is kept in your own folder.")
    return Trained(path, summary, steps, reporter.warnings)


def _summary(training: Training, steps: dict[str, float], library: Library) -> list[str]:
    selection = training.model.final.selection
    general = f"{UNTRAINED} with the learned correction" if selection.general == CORRECTED else str(selection.general)
    atlases = "all" if selection.atlases >= len(library.atlases) else "the best"
    sentences = [f"From now on auto fuses {atlases} {selection.atlases} atlases by {general}."]
    if selection.fusions == [UNTRAINED]:
        sentences.append("That is the untrained default: nothing else was clearly better.")
    for fusion in selection.fusions[1:]:
        names = [library.structures[label].name for label, own in selection.by_structure.items() if own == fusion]
        sentences.append(f"It uses {fusion} for {listing(names)}.")
    error, guess = training.estimate_errors
    return [
        *sentences,
        f"On {len(training.dice[AUTO])} left-out atlases its mean Dice is {steps[AUTO]:.3f}, "
        f"against {steps[BASELINE]:.3f} untrained.",
        f"Results now carry an estimated Dice. On left-out atlases it was off by {error:.3f} on average; "
        f"guessing each structure's mean was off by {guess:.3f}.",
    ]
