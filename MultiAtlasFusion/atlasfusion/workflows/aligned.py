"""Reading images and label maps that must already lie on one grid."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid
from atlasfusion.io.formats import is_image_file, stem
from atlasfusion.io.images import read_image
from atlasfusion.io.labelmaps import place_on, with_ndim
from atlasfusion.io.segments import has_segments
from atlasfusion.io.volumes import Source, Volume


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


def shared_grid(volumes: Sequence[Volume]) -> Grid:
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


def read_scan(source: Source, volume: Volume, grid: Grid) -> np.ndarray:
    """Finite intensities on `grid`. A clean image in memory is not copied, so the caller must keep it alive."""
    if isinstance(source, sitk.Image) and volume.layers == 1 and volume.grid.matches(grid):
        view = sitk.GetArrayViewFromImage(source)
        if view.shape == grid.shape and view.dtype.itemsize <= 4 and np.isfinite(view).all():
            return view
    return sitk.GetArrayFromImage(on_grid(read_image(source, volume.subject), grid))
