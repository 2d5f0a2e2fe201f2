"""Register a library's atlases to a target: place, select, deform, assess_quality, retry, and resample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from atlasfusion.errors import InputError, RunError, import_extra
from atlasfusion.grid import Box
from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.elastix import find_elastix
from atlasfusion.registration.pairwise import (
    AffineAlignment,
    FailedRegistration,
    Registration,
    RegistrationTask,
    deform,
    place,
    resample,
)
from atlasfusion.registration.presets import Decoupled, Preset
from atlasfusion.registration.quality import LibraryQuality, assess_quality, union
from atlasfusion.registration.registered import RegisteredAtlas, RegisteredLibrary
from atlasfusion.registration.scans import Target
from atlasfusion.runtime.threads import Pool

T = TypeVar("T")
R = TypeVar("R")

_FUSION_MARGIN_VOXELS = 6  # With the two around each match's labels: room for windows, patches and their search.


def check_preset(preset: Preset) -> None:
    """Refuse, before any work, a preset that cannot run here."""
    if preset.needs_elastix and not find_elastix():
        remedy = "Install elastix (in Slicer: the SlicerElastix extension), or choose the default registration"
        raise InputError(f"Registration {preset.name}", "needs the elastix program, which was not found", remedy)
    if isinstance(preset.deformation, Decoupled):
        import_extra("numba", "numba", f"Registration {preset.name}")


def register_atlases(
    target: Target,
    atlases: Sequence[Atlas],
    preset: Preset,
    cache: Cache,
    pool: Pool,
    progress: Progress,
    *,
    best: int | None = None,
    starts: Mapping[str, np.ndarray] | None = None,
) -> RegisteredLibrary:
    """Deform only the `best` atlases by their affine match. `starts` are known affines by atlas name."""
    jobs = {
        atlas.name: RegistrationTask(target, atlas, preset, cache, (starts or {}).get(atlas.name)) for atlas in atlases
    }
    run = _Run(target, preset, pool, progress)
    placements = run.place("Placing atlases", jobs)
    ranked = sorted(placements, key=lambda name: (-placements[name].similarity, name))
    unselected = ranked[best:] if best else []
    jobs = {name: job for name, job in jobs.items() if name not in unselected}
    matches = run.deform("Refining atlases", jobs, placements)

    judgement = assess_quality(matches, target.grid, preset)
    if preset.linear != "header":
        judgement = run.retry(jobs, placements, matches, judgement)
        run.faults |= {name: verdict.fault for name, verdict in judgement.verdicts.items() if verdict.fault}
    cache.trim()
    kept = [name for name in jobs if name in matches and name not in run.faults]
    run.report(kept, placements, judgement)

    box = _fusion_box(target, preset, [matches[name].box for name in kept])
    resampled = run.each("Warping atlases", resample, {name: (jobs[name], matches[name].warp, box) for name in kept})
    registered = [
        RegisteredAtlas(
            jobs[name].atlas,
            matches[name].warp,
            matches[name].labels_in(box),
            *resampled[name],
            placements[name].similarity,
            judgement.verdicts[name],
        )
        for name in kept
    ]
    record = {
        "preset": preset.name,
        "affine_stage": run.affine_stage(),
        "similarity": {name: round(matches[name].similarity, 3) for name in kept},
        "poor_match": judgement.poor,
        "left_out": run.faults,
        "not_selected": unselected,
    }
    return RegisteredLibrary(target, box, registered, judgement.poor, record)


@dataclass
class _Run:
    """Runs the stages over the atlases, and keeps the reason for each that drops out."""

    target: Target
    preset: Preset
    pool: Pool
    progress: Progress
    faults: dict[str, str] = field(default_factory=dict)

    def each(self, stage: str, task: Callable[[T], R], items: Mapping[str, T]) -> dict[str, R]:
        names = list(items)
        return dict(zip(names, self.progress.track(stage, self.pool.map(task, items.values()), names), strict=True))

    def place(self, stage: str, jobs: Mapping[str, RegistrationTask]) -> dict[str, AffineAlignment]:
        return self._successes(self.each(stage, place, jobs))

    def deform(
        self, stage: str, jobs: Mapping[str, RegistrationTask], placements: Mapping[str, AffineAlignment]
    ) -> dict[str, Registration]:
        items = {name: (job, placements[name]) for name, job in jobs.items() if name in placements}
        return self._successes(self.each(stage, deform, items))

    def retry(
        self,
        jobs: Mapping[str, RegistrationTask],
        placements: dict[str, AffineAlignment],
        matches: dict[str, Registration],
        first: LibraryQuality,
    ) -> LibraryQuality:
        """Give doubtful and failed atlases a second attempt, which replaces the first where it does better."""
        sound = [name for name, verdict in first.verdicts.items() if not verdict.doubtful]
        hint = np.median([placements[name].centre for name in sound], axis=0) if sound and first.has_consensus else None
        again = {
            name: replace(job, start=None, second_attempt=True, hint=hint)
            for name, job in jobs.items()
            if name in placements and name not in sound
        }
        if not again:
            return first
        second_placements = self.place("Placing doubtful atlases anew", again)
        second_matches = self.deform("Refining doubtful atlases anew", again, second_placements)
        second = assess_quality(matches | second_matches, self.target.grid, self.preset)
        for name in second_matches:
            before, after = first.verdicts.get(name), second.verdicts[name]
            if before is None or (not after.fault, after.similarity) > (not before.fault, before.similarity):
                placements[name], matches[name] = second_placements[name], second_matches[name]
        self.faults = {name: reason for name, reason in self.faults.items() if name not in matches}
        return assess_quality(matches, self.target.grid, self.preset)

    def report(self, kept: list[str], placements: Mapping[str, AffineAlignment], judgement: LibraryQuality) -> None:
        if not kept:
            reasons = "; ".join(f"{name}: {reason}" for name, reason in list(self.faults.items())[:3])
            remedy = "Check that the target shows the atlases' anatomy, or choose another registration"
            raise RunError(self.target.name, f"no atlas could be registered to it ({reasons})", remedy)
        for name, reason in self.faults.items():
            self.progress.warn(f"Atlas {name} was left out: {reason}.")
        for name, placement in placements.items():
            if placement.is_target:
                self.progress.warn(f"The target is the atlas {name} itself, so the result looks better than it is.")
        for setback in sorted({placement.setback for placement in placements.values()} - {""}):
            names = ", ".join(name for name, placement in placements.items() if placement.setback == setback)
            self.progress.warn(f"SimpleITK did the affine stage of {names}, because {setback}.")
        if self.affine_stage() == "SimpleITK":
            self.progress.warn("elastix was not found, so SimpleITK did the affine stage.")
        if judgement.poor:
            among = "" if judgement.agreement is None else f", Dice among the atlases {judgement.agreement:.2f}"
            self.progress.warn(
                f"All atlases match the target poorly (correlation {judgement.similarity:.2f}{among}), so the result "
                "is probably wrong. Check that the target shows the same anatomy in the same modality."
            )

    def affine_stage(self) -> str:
        if self.preset.linear == "header":
            return "none"
        elastix = find_elastix()
        return f"elastix {elastix.version}" if elastix else "SimpleITK"

    def _successes(self, outcomes: Mapping[str, Any]) -> dict[str, Any]:
        self.faults |= {name: one.reason for name, one in outcomes.items() if isinstance(one, FailedRegistration)}
        return {name: one for name, one in outcomes.items() if not isinstance(one, FailedRegistration)}


def _fusion_box(target: Target, preset: Preset, boxes: list[Box]) -> Box:
    if preset.linear == "header" and target.region is None:
        return target.whole  # So that aligned atlases give just what `fuse` gives.
    spacing = target.grid.spacing
    margins = np.ceil(_FUSION_MARGIN_VOXELS * spacing.min() / spacing - 1e-6).astype(int).tolist()
    return tuple(
        slice(max(axis.start - margin, 0), min(axis.stop + margin, size))
        for axis, margin, size in zip(union(boxes), margins, target.grid.shape, strict=True)
    )
