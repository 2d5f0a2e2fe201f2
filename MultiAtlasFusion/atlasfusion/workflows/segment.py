"""The main job: register a library to a target, and fuse the warped labels."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.fusion.run import Fused, check_needs, fuse_warped
from atlasfusion.fusion.table import DEFAULT_METHOD, JOBS, METHODS, Parameter, resolve
from atlasfusion.grid import Grid
from atlasfusion.io.atomic import check_output
from atlasfusion.io.images import Source, read_image
from atlasfusion.io.labelmaps import place_on
from atlasfusion.io.library import Library, LibrarySource, open_library
from atlasfusion.io.volumes import subject_of
from atlasfusion.parallel import LocalPool, Pool, available_cores
from atlasfusion.progress import Listener, Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.export import export_warped, exported_files
from atlasfusion.registration.parameter_files import preset_from_files
from atlasfusion.registration.presets import Preset, preset_named
from atlasfusion.registration.register import check_preset, register_atlases
from atlasfusion.registration.registered import Registered
from atlasfusion.registration.target import Target
from atlasfusion.result import Result, make_record
from atlasfusion.structures import Structure

FilePath = str | os.PathLike[str]

_BEST = Parameter("best", int, None, "how many atlases to keep", minimum=1)


def segment(
    target: Source,
    library: LibrarySource,
    *,
    method: str = "auto",
    registration: FilePath | Sequence[FilePath] = "default",
    best: int | None = None,
    region: Source | None = None,
    names: FilePath | None = None,
    exclude: Sequence[str] = (),
    trust_image_geometry: bool = False,
    posteriors: bool = False,
    export: FilePath | None = None,
    cache: FilePath | None = None,
    jobs: int | None = None,
    progress: Listener | None = None,
    **settings: Any,
) -> Result:
    """Segment `target`, a path or a SimpleITK image, from a library: a folder, a CSV, or (image, labels) pairs.

    `registration` is a preset's name, or a list of elastix parameter files. `best` keeps only that many atlases,
    by their match after the affine stage. `region` is an image that is non-zero where labels are wanted.
    `export` is a folder for the warped atlases and transforms. Further keywords are the method's parameters.
    Any number of `jobs` (default: all cores) gives the same voxels.

        result = segment("scan.nrrd", "atlases", method="local-msd", radius=3)
        result.save("scan.seg.nrrd")
    """
    opened = open_library(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    plan = Plan.checked(opened, method, settings, registration, best, posteriors, cache)
    return segment_target(target, plan, local_pool(jobs), Progress(progress), region=region, export=export)


@dataclass(frozen=True, eq=False)
class Plan:
    """How to segment, whatever the target. `method` and `settings` are as the user gave them."""

    library: Library
    method: str
    settings: Mapping[str, Any]
    preset: Preset
    best: int | None
    posteriors: bool
    cache: Cache

    @classmethod
    def checked(
        cls,
        library: Library,
        method: str,
        settings: Mapping[str, Any],
        registration: FilePath | Sequence[FilePath],
        best: int | None,
        posteriors: bool,
        cache: FilePath | None,
    ) -> "Plan":
        """Refuse, before any long work, what cannot run."""
        plan = cls(
            library, method, settings, find_preset(registration), _BEST.parse(best), posteriors, Cache.open(cache)
        )
        method, settings = plan.untrained_fusion()
        if not METHODS[method].needs_registration:
            check_needs(method, settings, has_images=True, has_transforms=True, posteriors=posteriors)
        return plan

    def untrained_fusion(self) -> tuple[str, dict[str, Any]]:
        """The method, with "auto" as the best general one, and all its parameters."""
        general = DEFAULT_METHOD if self.preset.name != "multimodal" else "majority"
        method = general if self.method == "auto" else self.method
        return method, resolve(method, self.settings)


def find_preset(registration: FilePath | Sequence[FilePath]) -> Preset:
    if isinstance(registration, str) and not registration.lower().endswith(".txt"):
        preset = preset_named(registration)
    else:
        preset = preset_from_files([registration] if isinstance(registration, str | os.PathLike) else registration)
    check_preset(preset)
    return preset


def local_pool(jobs: int | str | None) -> LocalPool:
    return LocalPool(JOBS.parse(jobs) or available_cores())


def segment_target(
    source: Source,
    plan: Plan,
    pool: Pool,
    progress: Progress,
    *,
    region: Source | None = None,
    export: FilePath | None = None,
) -> Result:
    for warning in plan.library.warnings:
        progress.warn(warning)
    if export is not None:
        _check_export(Path(export), plan.library, source)
    scan = read_image(source, "The target")
    target = Target.of(scan, subject_of(source, "The target"), None if region is None else _read_region(region, scan))

    method, settings = plan.untrained_fusion()
    atlases = plan.library.atlases
    registered = register_atlases(target, atlases, plan.preset, plan.cache, pool, progress, best=plan.best)
    registered, fused = _fuse(registered, plan, method, settings, pool, progress)
    if export is not None:
        export_warped(registered, scan, plan.library.structures, Path(export), progress)

    structures = dict(plan.library.structures)
    if (undecided := settings.get("undecided")) is not None:
        structures[undecided] = Structure(undecided, "Undecided", (0.5, 0.5, 0.5))
    names = [one.atlas.name for one in registered.atlases]
    record = make_record(method, settings, names, registration=registered.record, warnings=list(progress.warnings))
    labels = Grid.of(scan).image(registered.on_whole_scan(fused.labels))
    labels.CopyInformation(scan)
    return Result(labels, structures, record, progress.warnings, fused.details, fused.posteriors, registered.scan_box)


def _fuse(
    registered: Registered, plan: Plan, method: str, settings: dict[str, Any], pool: Pool, progress: Progress
) -> tuple[Registered, Fused]:
    progress.report("Fusing labels", method)
    if METHODS[method].needs_registration:
        from atlasfusion.workflows.coupled import fuse_coupled

        return fuse_coupled(registered, plan.library, settings, plan.posteriors, plan.cache, pool, progress)
    warped = registered.for_fusion()
    return registered, fuse_warped(
        warped, method, settings, posteriors=plan.posteriors, jobs=pool.jobs, progress=progress
    )


def _read_region(source: Source, scan: sitk.Image) -> np.ndarray:
    mask = sitk.GetArrayFromImage(place_on(read_image(source, "The region") != 0, Grid.of(scan))) != 0
    if not mask.any():
        raise InputError(subject_of(source, "The region"), "covers no voxel of the target", "Move it onto the target")
    return mask


def _check_export(folder: Path, library: Library, target: Source) -> None:
    check_output(folder, folder=True)
    inputs = [target, *(file for atlas in library.atlases for file in atlas.files)]
    for paths in exported_files(folder, [atlas.name for atlas in library.atlases]).values():
        for path in filter(Path.exists, paths):
            check_output(path, inputs)
    if library.root and folder.exists() and folder.samefile(library.root) and (folder / "images").is_dir():
        raise InputError(folder, "is the library itself", "Export into another folder")
