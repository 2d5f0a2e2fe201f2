"""What `--method auto` does with a target's warped atlases, and how that is chosen from leave-one-out scores."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from atlasfusion.evaluation.statistics import chance_of_gain
from atlasfusion.fusion.posteriors import StructurePosteriors
from atlasfusion.fusion.run import Fused, fuse_warped
from atlasfusion.fusion.table import DEFAULT_METHOD, resolve
from atlasfusion.fusion.task import SearchCache
from atlasfusion.fusion.votes import WarpedLibrary
from atlasfusion.progress import Progress

_SIGNIFICANCE, _FAVOURITE_SIGNIFICANCE = 0.05, 0.2
_LEAST_GAIN, _LEAST_STRUCTURE_GAIN = 0.0005, 0.002
_MOST_EXTRA_FUSIONS = 3  # Each costs time on every target.


@dataclass(frozen=True)
class FusionConfig:
    """A method with those of its settings that are not the defaults."""

    method: str
    changes: tuple[tuple[str, Any], ...] = ()

    def with_settings(self, **changes: Any) -> "FusionConfig":
        defaults, settings = resolve(self.method, {}), dict(self.changes) | changes
        return FusionConfig(
            self.method, tuple(sorted(item for item in settings.items() if item[1] != defaults[item[0]]))
        )

    def __str__(self) -> str:
        changes = ", ".join(f"{name}={value:g}" for name, value in self.changes)
        return f"{self.method} ({changes})" if changes else self.method


UNTRAINED = FusionConfig(DEFAULT_METHOD)
CORRECTED = FusionConfig("learned correction")


@dataclass(frozen=True)
class MethodSelection:
    """Refine the best `atlases`, and fuse them by `general`, except for the structures in `special`."""

    atlases: int
    general: FusionConfig = UNTRAINED
    by_structure: Mapping[int, FusionConfig] = field(default_factory=dict)

    @property
    def fusions(self) -> list[FusionConfig]:
        return list(dict.fromkeys([self.general, *self.by_structure.values()]))

    def apply(self, fuse: Callable[[FusionConfig], Fused], labels: Sequence[int]) -> Fused:
        """Each structure has its own method's posterior. The highest wins, if it beats that method's background."""
        general = fuse(self.general)
        if not self.by_structure:
            return general
        shares = {one: StructurePosteriors.of(fuse(one).posteriors, labels) for one in self.fusions}
        chosen = [shares[self.by_structure.get(label, self.general)] for label in labels]
        highest, background = np.zeros((2, general.labels.size), np.float32)
        for index, source in enumerate(chosen):
            voxels, values = source.row(index)
            voxels, values = (column[values > highest[voxels]] for column in (voxels, values))
            highest[voxels], background[voxels] = values, source.background.ravel()[voxels]
        merged = StructurePosteriors.of_rows(
            chosen[0].shape, [source.row(index) for index, source in enumerate(chosen)]
        )
        return Fused(*merged.decide(labels, general.labels, background), general.details)


class FusionCache:
    """Fuses one target's atlases in several ways, each once, and searches their patches once."""

    def __init__(
        self,
        warped: WarpedLibrary,
        jobs: int = 1,
        progress: Progress | None = None,
        searches: SearchCache | None = None,
    ) -> None:
        self.warped, self.jobs, self.progress = warped, jobs, progress
        self.searches = searches or SearchCache()
        self.done: dict[FusionConfig, Fused] = {}

    def __call__(self, fusion: FusionConfig) -> Fused:
        if fusion not in self.done:
            options: dict[str, Any] = {"jobs": self.jobs, "searches": self.searches, "progress": self.progress}
            self.done[fusion] = fuse_warped(
                self.warped, fusion.method, dict(fusion.changes), posteriors=True, **options
            )
        return self.done[fusion]

    def only(self, indices: Sequence[int]) -> "FusionCache":
        """With some of the atlases. Fuse all of them first, or their patches are searched again."""
        if len(indices) == len(self.warped.atlases):
            return self
        atlases = [self.warped.atlases[index] for index in sorted(indices)]
        subset = WarpedLibrary(atlases, self.warped.target, self.warped.spacing)
        return FusionCache(subset, self.jobs, self.progress, self.searches)


def choose(scores: Mapping[str, np.ndarray], baseline: str) -> tuple[str, dict[int, str]]:
    """The general candidate, and those that beat it on single structures (by column), on firm evidence only.

    Each candidate's Dice has a row for each atlas and a column for each structure, with NaN where it is absent.
    Among many rivals one wins by luck, so they share the level of the test. The correction, as the general method,
    is expected to win and has a milder test of its own.
    """
    shared_level = _SIGNIFICANCE / max(len(scores) - 1, 1)

    def best_rival(
        values: Mapping[str, np.ndarray], holder: str, least: float, favourite: str = ""
    ) -> tuple[str, float]:
        gains = {name: (own - values[holder])[~np.isnan(own)] for name, own in values.items()}
        levels = {name: _FAVOURITE_SIGNIFICANCE if name == favourite else shared_level for name in gains}
        firm = {name: gain.mean() for name, gain in gains.items() if chance_of_gain(gain) < levels[name]}
        name = max(firm, key=lambda name: firm[name], default=holder)
        return (name, firm[name]) if firm.get(name, 0) >= least else (holder, 0.0)

    means = {name: np.nanmean(dice, axis=1) for name, dice in scores.items()}
    general, _ = best_rival(means, baseline, _LEAST_GAIN, CORRECTED.method)
    winners = [
        best_rival({name: dice[:, column] for name, dice in scores.items()}, general, _LEAST_STRUCTURE_GAIN)
        for column in range(scores[baseline].shape[1])
    ]
    worth = {name: sum(gain for winner, gain in winners if winner == name) for name in scores if name != general}
    kept = sorted(worth, key=lambda name: -worth[name])[:_MOST_EXTRA_FUSIONS]
    return general, {column: name for column, (name, _) in enumerate(winners) if name in kept}
