"""Fuse label maps, or average scans, that already lie on one grid."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.fusion.ballot import distinct
from atlasfusion.fusion.run import check_needs, fuse_warped
from atlasfusion.fusion.table import DEFAULT_METHOD, GREY_LEVELS, GREY_WINDOW, JOBS, METHODS, resolve
from atlasfusion.fusion.warped import WarpedAtlas, WarpedLibrary
from atlasfusion.grid import Grid
from atlasfusion.io.formats import stem
from atlasfusion.io.labelmaps import read_labels, unify
from atlasfusion.io.volumes import Source, Volume, open_volume
from atlasfusion.parallel import available_cores
from atlasfusion.progress import Listener, Progress
from atlasfusion.result import Result, make_record
from atlasfusion.structures import Structure, describe
from atlasfusion.workflows.aligned import list_sources, name_sources, on_grid, read_scan, shared_grid


def fuse(
    labels: Source | Iterable[Source],
    *,
    images: Source | Iterable[Source] | None = None,
    target: Source | None = None,
    method: str = "auto",
    posteriors: bool = False,
    jobs: int | None = None,
    progress: Listener | None = None,
    **settings: Any,
) -> Result:
    """Fuse label maps that lie on one grid, 2-D or 3-D.

    `labels` and `images` are paths or SimpleITK images, in matching order, or a folder each. Methods that compare
    intensities need `images` and `target`; "auto" is `joint` with them and `majority` without. Further keywords
    are the method's parameters. With `posteriors`, the result offers `.posterior(label)` and `.uncertainty()`.
    `jobs` threads (default: all cores) give the same voxels as one.

        result = fuse(["a.nrrd", "b.nrrd", "c.nrrd"], method="sba")
    """
    method = pick_method(method, images is not None)
    settings, threads, reporter = resolve(method, settings), _threads(jobs), Progress(progress)
    has_images = images is not None and target is not None
    check_needs(method, settings, has_images=has_images, has_transforms=False, posteriors=posteriors)

    sources = list_sources(labels, "The label maps")
    names = name_sources(sources, "label map")
    scans = [] if target is None else [target]
    if images is not None and METHODS[method].needs_images:
        scans += _paired(list_sources(images, "The images"), sources)
    scan_volumes = [open_volume(scan, f"image {place}" if place else "the target") for place, scan in enumerate(scans)]
    grid = shared_grid([*scan_volumes, *map(open_volume, sources, names)])

    maps, structures = _read_label_maps(sources, names, grid, reporter)
    arrays = [sitk.GetArrayViewFromImage(one) for one in maps]  # Valid while `maps` lives.
    kept = _check_contents(arrays, names, structures, reporter)
    intensities: Sequence[np.ndarray | None] = [None] * (len(sources) + 1)
    if METHODS[method].needs_images:
        intensities = _read_scans(scans, scan_volumes, grid, reporter)
    atlases = [WarpedAtlas(names[index], arrays[index], intensities[index + 1]) for index in kept]
    library = WarpedLibrary(atlases, intensities[0], tuple(grid.spacing.tolist()))
    fused = fuse_warped(library, method, settings, posteriors=posteriors, jobs=threads, progress=reporter)

    if settings["undecided"] is not None:
        structures[settings["undecided"]] = Structure.undecided(settings["undecided"])
    record = make_record(method, settings, [atlas.name for atlas in atlases])
    structures = describe(structures, structures)
    return Result(grid.image(fused.labels), structures, record, reporter.warnings, fused.details, fused.posteriors)


def pick_method(method: str, has_images: bool) -> str:
    return method if method != "auto" else DEFAULT_METHOD if has_images else "majority"


def grey_average(
    images: Source | Iterable[Source],
    *,
    levels: int = GREY_LEVELS.default,
    window: int = GREY_WINDOW.default,
    jobs: int | None = None,
    progress: Listener | None = None,
) -> sitk.Image:
    """The shape-based mean of scans on one grid: sharp, with no in-between greys.

    The scans are median-filtered and divided into `levels` greys. A voxel is inside a level when it lies within the
    `window` (odd) levels centred on it. Time grows with voxels × scans × levels.

        mean = grey_average(["a.nrrd", "b.nrrd", "c.nrrd"])
    """
    from atlasfusion.fusion.grey import average_greys

    levels, window, threads = GREY_LEVELS.parse(levels), GREY_WINDOW.parse(window), _threads(jobs)
    if window % 2 == 0 or window > levels:
        raise InputError(f"window={window}", "this cannot be centred on a level", "Give an odd number, at most levels")
    sources, reporter = list_sources(images, "The images"), Progress(progress)
    volumes = list(map(open_volume, sources, name_sources(sources, "image")))
    grid = shared_grid(volumes)
    scans = [scan.astype(np.float32, copy=False) for scan in _read_scans(sources, volumes, grid, reporter)]
    return grid.image(average_greys(scans, tuple(grid.spacing.tolist()), levels, window, threads, reporter))


def _threads(jobs: int | None) -> int:
    return JOBS.parse(jobs) or available_cores()


def _paired(images: list[Source], labels: list[Source]) -> list[Source]:
    """The images in the order of the label maps: by name where both lists have the same names, else as given."""
    if len(images) != len(labels):
        cause = f"there are {len(images)}, for {len(labels)} label maps"
        raise InputError("The images", cause, "Give one image for each label map, in the same order")
    by_name = {stem(image): image for image in images if isinstance(image, str | os.PathLike)}
    wanted = [stem(one) for one in labels if isinstance(one, str | os.PathLike)]
    same_names = len(wanted) == len(labels) and sorted(by_name) == sorted(wanted)
    return [by_name[name] for name in wanted] if same_names else images


def _read_scans(sources: list[Source], volumes: list[Volume], grid: Grid, reporter: Progress) -> list[np.ndarray]:
    scans = (read_scan(source, volume, grid) for source, volume in zip(sources, volumes, strict=True))
    return list(reporter.track("Reading scans", scans, [volume.subject for volume in volumes]))


def _read_label_maps(
    sources: list[Source], names: list[str], grid: Grid, reporter: Progress
) -> tuple[list[sitk.Image], dict[int, Structure]]:
    maps = list(reporter.track("Reading labels", map(read_labels, sources, names), names))
    for warning in (warning for one in maps for warning in one.warnings):
        reporter.warn(warning)
    images, structures = unify(maps) if any(one.structures for one in maps) else ([one.image for one in maps], {})
    return [on_grid(image, grid) for image in images], structures


def _check_contents(
    arrays: list[np.ndarray], names: list[str], structures: dict[int, Structure], reporter: Progress
) -> list[int]:
    """The indices of the label maps to fuse. Adds their labels to `structures`, and warns of what some lack."""
    contents = [set(distinct(array).tolist()) - {0} for array in arrays]
    structures.update(describe(set().union(*contents), structures))
    kept = [index for index, content in enumerate(contents) if content]
    if not kept:
        reporter.warn("Every label map is empty.")
        return list(range(len(arrays)))
    for name, content in zip(names, contents, strict=True):
        lacking = [structure.name for label, structure in structures.items() if label not in content]
        if not content:
            reporter.warn(f"{name} is empty, and was left out.")
        elif lacking:
            more = f" and {len(lacking) - 5} more" if len(lacking) > 5 else ""
            reporter.warn(f"{name} lacks {', '.join(lacking[:5])}{more}.")
    return kept
