"""The main job: register a library to a target, and fuse the warped labels."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.fusion.run import Fused
from atlasfusion.grid import Grid
from atlasfusion.io.atomic import check_output
from atlasfusion.io.formats import FilePath
from atlasfusion.io.images import read_grid, read_image
from atlasfusion.io.labelmaps import place_on
from atlasfusion.io.library import Library, LibrarySource, open_library
from atlasfusion.io.problems import listing
from atlasfusion.io.volumes import Source, subject_of
from atlasfusion.parallel import Pool, open_pool
from atlasfusion.progress import Listener, Progress
from atlasfusion.registration.export import export_warped, exported_files
from atlasfusion.registration.register import register_atlases
from atlasfusion.registration.registered import Registered
from atlasfusion.registration.target import Target
from atlasfusion.result import Result, make_record
from atlasfusion.structures import Structure
from atlasfusion.training.model import AUTO, Model
from atlasfusion.training.recipe import Fuser
from atlasfusion.workflows.memory import fit_to_memory
from atlasfusion.workflows.plan import Plan, fuse_registered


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
    scheduler: str | None = None,
    progress: Listener | None = None,
    **settings: Any,
) -> Result:
    """Segment `target`, a path or a SimpleITK image, from a library: a folder, a CSV, or (image, labels) pairs.

    `registration` is a preset's name, or a list of elastix parameter files. `best` keeps only that many atlases,
    by their match after the affine stage. `region` is an image that is non-zero where labels are wanted.
    `export` is a folder for the warped atlases and transforms. Further keywords are the method's parameters.
    Any number of `jobs` (default: all cores) gives the same voxels, and so do the workers of a Dask `scheduler`.
    With a trained library, "auto" is what `train` chose, and the result has `estimates` of its Dice.

        result = segment("scan.nrrd", "atlases", method="local-msd", radius=3)
        result.save("scan.seg.nrrd")
    """
    opened = open_library(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    plan = Plan.checked(opened, method, settings, registration, best, posteriors, cache)
    reporter = Progress(progress)
    with open_pool(jobs, scheduler, reporter) as pool:
        return segment_target(target, plan, pool, reporter, region=region, export=export)


def segment_target(
    source: Source,
    plan: Plan,
    pool: Pool,
    progress: Progress,
    *,
    region: Source | None = None,
    export: FilePath | None = None,
) -> Result:
    for warning in plan.warnings:
        progress.warn(warning)
    if export is not None:
        _check_export(Path(export), plan.library, source)
    pool = fit_to_memory(pool, plan.library, progress, read_grid(source, "The target"), best=plan.best)
    scan = read_image(source, "The target")
    target = Target.of(scan, subject_of(source, "The target"), None if region is None else _read_region(region, scan))

    method, settings = plan.untrained_fusion()
    model = plan.model
    trained = model.final if model and plan.method == AUTO and not plan.settings else None
    register = model.space.register if model else register_atlases
    best = plan.best or (trained.recipe.atlases if trained else None)
    registered = register(target, plan.library.atlases, plan.preset, plan.cache, pool, progress, best=best)
    if model and trained:
        method, settings = AUTO, {}
        progress.report("Fusing labels", method)
        fuser = Fuser(registered.for_fusion(), pool.jobs, progress)
        fused = trained.fuse(fuser, model.space.steps_in(registered), model.space.lengths, model.labels)
    else:
        registered, fused = fuse_registered(registered, plan, pool, progress)
    estimates, training = _assess(model, registered, fused, method, plan.library.structures, progress)
    if export is not None:
        export_warped(registered, scan, plan.library.structures, Path(export), progress)

    structures = dict(plan.library.structures)
    if (undecided := settings.get("undecided")) is not None:
        structures[undecided] = Structure.undecided(undecided)
    names = [one.atlas.name for one in registered.atlases]
    record = make_record(method, settings, names, registration=registered.record, **training)
    record["warnings"] = list(progress.warnings)
    labels = Grid.of(scan).image(registered.on_whole_scan(fused.labels))
    labels.CopyInformation(scan)
    posteriors = fused.posteriors if plan.posteriors else None
    return Result(
        labels, structures, record, progress.warnings, fused.details, posteriors, registered.scan_box, estimates
    )


def _assess(
    model: Model | None,
    registered: Registered,
    fused: Fused,
    method: str,
    structures: Mapping[int, Structure],
    progress: Progress,
) -> tuple[dict[int, float], dict[str, Any]]:
    """The estimated Dice, and what the record says of training."""
    if model is None:
        return {}, {}
    estimates, doubts = model.assess(registered, fused, method)
    for reason in dict.fromkeys(doubts.values()):
        names = [structures[label].name for label in doubts if doubts[label] == reason]
        progress.warn(f"Review {listing(names)}: {reason}.")
    training: dict[str, Any] = {"model": model.fingerprint}
    if method == AUTO:
        recipe = model.final.recipe
        training["method"] = str(recipe.general)
        training["method_by_structure"] = {str(label): str(fusion) for label, fusion in recipe.special.items()}
    training["estimated_dice"] = {str(label): dice for label, dice in estimates.items()}
    training["doubtful"] = {str(label): reason for label, reason in doubts.items()}
    return estimates, {"training": training}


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
