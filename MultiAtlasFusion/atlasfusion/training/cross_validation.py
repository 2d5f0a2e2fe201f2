"""Leave-one-out: each atlas in turn is the target of the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import RunError
from atlasfusion.library.library import Atlas, Library
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache, digest
from atlasfusion.registration.presets import PRESETS
from atlasfusion.registration.registered import RegisteredLibrary
from atlasfusion.registration.scans import Target, prepare
from atlasfusion.runtime.threads import LocalPool, Pool
from atlasfusion.training.common_space import MOST_ATLASES, CommonSpace

R = TypeVar("R")
Arrays = dict[str, np.ndarray]

FOLDS = 4
_MOST_CASES, _FEWEST_CASES = 48, 8
_REGISTERED_VOXELS = 300e6  # Over all cases. Keeps the hours in bounds, and the warps within the cache.


@dataclass(frozen=True, eq=False)
class LeftOutCase:
    """The others on one atlas, whose own labels are `truth`, on the whole scan."""

    registered: RegisteredLibrary
    truth: np.ndarray

    @property
    def truth_in_box(self) -> np.ndarray:
        return self.truth[self.registered.scan_box]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A library under leave-one-out. Its atlases fall into folds: what scores one fold is fitted on the others."""

    library: Library
    space: CommonSpace
    cache: Cache

    @cached_property
    def labels(self) -> list[int]:
        return sorted(self.library.structures)

    @cached_property
    def folds(self) -> dict[str, int]:
        """By fingerprint, so that names and order do not matter, and a copy shares its original's fold."""
        fingerprints = sorted({atlas.fingerprint for atlas in self.library.atlases})
        return {fingerprint: index % FOLDS for index, fingerprint in enumerate(fingerprints)}

    def fold(self, atlas: Atlas) -> int:
        return self.folds[atlas.fingerprint]

    def held_out(self) -> list[Atlas]:
        """The atlases that take a turn as the target: all, unless they are very many or very large."""
        distinct = {atlas.fingerprint: atlas for atlas in self.library.atlases}
        typical = prepare(distinct[next(iter(self.space.affines))])
        affordable = _REGISTERED_VOXELS / (
            typical.labels[typical.surroundings(0)].size * min(len(distinct), MOST_ATLASES)
        )
        return [distinct[key] for key in self.folds][: int(np.clip(affordable, _FEWEST_CASES, _MOST_CASES))]

    def others(self, atlas: Atlas) -> Library:
        others = [other for other in self.library.atlases if other.fingerprint != atlas.fingerprint]
        return replace(self.library, atlases=sorted(others, key=lambda other: other.fingerprint), partial=True)

    def case(self, atlas: Atlas, best: int = MOST_ATLASES) -> LeftOutCase:
        """RegisteredLibrary just as a new scan would be: the atlas's labels have no part in it."""
        image, labels = atlas.load()
        target, others = Target.of(image, atlas.name), self.others(atlas).atlases
        registered = self.space.register(
            target, others, PRESETS["default"], self.cache, LocalPool(), Progress(), best=best
        )
        return LeftOutCase(registered, sitk.GetArrayFromImage(labels))

    def key(self, atlas: Atlas, *what: Any) -> str:
        return digest("study", PRESETS["default"], list(self.folds), atlas.fingerprint, *what)

    def remembered(self, atlas: Atlas, what: Any, compute: Callable[[], Arrays]) -> Arrays:
        """From the cache if it is there, so that a stopped run goes on where it was."""
        key = self.key(atlas, what)
        if (arrays := self.cache.load(key)) is None:
            arrays = compute()
            self.cache.store(key, arrays)
        return arrays

    def each(
        self, stage: str, task: Callable[..., R], arguments: Mapping[Atlas, Sequence], pool: Pool, progress: Progress
    ) -> dict[Atlas, R]:
        """`task(study, atlas, *arguments)` for each atlas, but for those to which no other can be registered."""
        results = pool.map(_attempt, [(task, self, atlas, *more) for atlas, more in arguments.items()])
        done = {}
        for atlas, result in zip(arguments, progress.track(stage, results, [a.name for a in arguments]), strict=True):
            if isinstance(result, RunError):
                progress.warn(f"Atlas {atlas.name} could not be segmented from the others: {result.cause}.")
            else:
                done[atlas] = result
        return done


def _attempt(item: tuple) -> Any:
    task, *arguments = item
    try:
        return task(*arguments)
    except RunError as error:
        return error


def dice_row(
    found: np.ndarray, truth: np.ndarray, labels: Sequence[int], whole: np.ndarray | None = None
) -> np.ndarray:
    """Dice of each of `labels`; NaN where the truth lacks it. `whole` is all of the truth, if `truth` is a part."""
    true = count_labels(truth if whole is None else whole, labels)
    both = count_labels(found[found == truth], labels)
    return 2 * both / np.where(true > 0, true + count_labels(found, labels), np.nan)


def count_labels(array: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    """The voxels of each of the ascending `labels`."""
    values = array[array != 0]
    codes = np.searchsorted(labels, values).clip(max=len(labels) - 1)
    return np.bincount(codes[np.take(labels, codes) == values], minlength=len(labels))
