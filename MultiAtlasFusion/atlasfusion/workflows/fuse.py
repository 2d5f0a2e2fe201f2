"""Fuse label maps, or average scans, that already lie on one grid."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.fusion.run import check_needs, fuse_warped
from atlasfusion.fusion.table import DEFAULT_METHOD, GREY_LEVELS, GREY_WINDOW, JOBS, METHODS, resolve
from atlasfusion.fusion.votes import WarpedAtlas, WarpedLibrary, unique_labels
from atlasfusion.grid import Grid
from atlasfusion.io.formats import is_image_file, stem
from atlasfusion.io.image_file import ImageFile
from atlasfusion.io.images import Source, open_image, read_image
from atlasfusion.io.label_maps import place_on, with_ndim
from atlasfusion.io.labels import read_labels
from atlasfusion.io.seg_nrrd import has_segments
from atlasfusion.library.matching import unify
from atlasfusion.progress import Listener, Progress
from atlasfusion.result import Result, make_record
from atlasfusion.runtime.threads import available_cores
from atlasfusion.structures import Structure, describe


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
    scan_volumes = [open_image(scan, f"image {place}" if place else "the target") for place, scan in enumerate(scans)]
    grid = shared_grid([*scan_volumes, *map(open_image, sources, names)])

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
    """`method`, with "auto" as the best general one that can run."""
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
    from atlasfusion.fusion.grey_average import average_greys

    levels, window, threads = GREY_LEVELS.parse(levels), GREY_WINDOW.parse(window), _threads(jobs)
    if window % 2 == 0 or window > levels:
        raise InputError(f"window={window}", "this cannot be centred on a level", "Give an odd number, at most levels")
    sources, reporter = list_sources(images, "The images"), Progress(progress)
    volumes = list(map(open_image, sources, name_sources(sources, "image")))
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


def _read_scans(sources: list[Source], volumes: list[ImageFile], grid: Grid, reporter: Progress) -> list[np.ndarray]:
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
    contents = [set(unique_labels(array).tolist()) - {0} for array in arrays]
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


def list_sources(sources: Source | Iterable[Source], what: str) -> list[Source]:
    """The sources, with each folder of image files replaced by those files in order of name."""
    if isinstance(sources, np.ndarray):
        raise InputError(what, "are given as an array, which has no geometry", "Give paths or SimpleITK images")
    listed: list[Source] = []
    for source in [sources] if isinstance(sources, str | os.PathLike | sitk.Image) else sources:
        files = []
        if isinstance(source, str | os.PathLike) and Path(source).is_dir():
            files = [path for path in Path(source).iterdir() if is_image_file(path) and path.suffix.lower() != ".dcm"]
        listed += sorted(files, key=stem) or [source]
    if not listed:
        raise InputError(what, "none are given", "Give at least one")
    return listed


def name_sources(sources: Sequence[Source], kind: str) -> list[str]:
    """A different name for each: the file's where that is enough, else its path or its place in the list."""
    names = [stem(source) if isinstance(source, str | os.PathLike) else "" for source in sources]
    if len(set(names)) < len(names):
        names = [name and str(source) for name, source in zip(names, sources, strict=True)]
    counts = Counter(names)
    return [name if name and counts[name] == 1 else f"{name or kind} {place}" for place, name in enumerate(names, 1)]


def shared_grid(volumes: Sequence[ImageFile]) -> Grid:
    """The first whole volume's grid, if every other has the same voxels, in any axis order.

    Slicer crops a segmentation to its content, so those need only lie on the same lattice.
    """
    whole = [volume for volume in volumes if not has_segments(volume.header)]
    first = (whole or volumes)[0]
    if all(
        volume.grid.shape == first.grid.shape and (volume.grid.matrix == first.grid.matrix).all() for volume in volumes
    ):
        return first.grid
    lows, highs = [], []
    for volume in volumes:
        corners = _corners_in(volume.grid, first.grid)
        if corners is not None:
            lows.append(corners.min(axis=0))
            highs.append(corners.max(axis=0) + 1)
        if corners is None or (volume in whole and (lows[-1].any() or tuple(highs[-1]) != first.grid.shape)):
            cause = f"lies on another grid ({_describe(volume.grid)}) than {first.subject} ({_describe(first.grid)})"
            raise InputError(volume.subject, cause, "Resample them onto one grid, or use segment, which registers them")
    return first.grid if whole else first.grid.crop(tuple(map(slice, np.min(lows, axis=0), np.max(highs, axis=0))))


def _corners_in(grid: Grid, other: Grid) -> np.ndarray | None:
    """The indices in `other` of the corners of `grid`; None unless its voxels are voxels of `other`'s lattice."""
    own = with_ndim(grid, other)
    if own is None:
        return None
    corners = other.to_index(own.corners())
    whole = np.rint(corners).astype(int)
    axes = np.abs(np.linalg.solve(other.matrix, own.matrix)[:-1, :-1])[:, np.array(own.shape) > 1]
    one_step = np.allclose(axes.max(axis=0), 1, atol=0.01) and np.allclose(axes.sum(axis=0), 1, atol=0.02)
    return whole if one_step and np.abs(corners - whole).max() < 0.01 else None


def _describe(grid: Grid) -> str:
    size, spacing = "×".join(map(str, grid.shape[::-1])), "×".join(f"{step:.4g}" for step in grid.spacing[::-1])
    origin = ", ".join(f"{value:.5g}" for value in grid.matrix[:-1, -1])
    far = ", ".join(f"{value:.5g}" for value in grid.corners()[-1])
    return f"{size} voxels of {spacing} mm, from {origin} to {far}"


def on_grid(image: sitk.Image, grid: Grid) -> sitk.Image:
    return image if Grid.of(image).matches(grid) else place_on(image, grid)


def read_scan(source: Source, volume: ImageFile, grid: Grid) -> np.ndarray:
    """Finite intensities on `grid`. A clean image in memory is not copied, so the caller must keep it alive."""
    if isinstance(source, sitk.Image) and volume.layers == 1 and volume.grid.matches(grid):
        view = sitk.GetArrayViewFromImage(source)
        if view.shape == grid.shape and view.dtype.itemsize <= 4 and np.isfinite(view).all():
            return view
    return sitk.GetArrayFromImage(on_grid(read_image(source, volume.subject), grid))
