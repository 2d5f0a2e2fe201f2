"""A library's atlases on one target, ready for fusion.

Writing the warped atlases and their transforms, for other tools and for `fuse`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasfusion.fusion.votes import NativeLabels, WarpedAtlas, WarpedLibrary
from atlasfusion.grid import Box, Grid, transform_points
from atlasfusion.io.images import write_image
from atlasfusion.io.labels import write_labels
from atlasfusion.io.text_tables import write_csv
from atlasfusion.library.library import Atlas
from atlasfusion.progress import Progress
from atlasfusion.registration.quality import AtlasQuality
from atlasfusion.registration.scans import Target, prepare
from atlasfusion.registration.warp import Warp, inside, interpolate
from atlasfusion.structures import Structure

_PARTS = ("images", "labels", "transforms")


@dataclass(frozen=True, eq=False)
class RegisteredAtlas:
    """`labels`, `image` (the atlas's own intensities) and `reach` lie in the box of its `RegisteredLibrary`."""

    atlas: Atlas
    warp: Warp
    labels: np.ndarray
    image: np.ndarray
    reach: np.ndarray
    affine_similarity: float
    verdict: AtlasQuality


@dataclass(frozen=True, eq=False)
class RegisteredLibrary:
    """Arrays are 3-D, and cover `box` of the target: the atlases' labels and a margin. `poor`: all match badly."""

    target: Target
    box: Box
    atlases: Sequence[RegisteredAtlas]
    poor: bool
    record: dict[str, Any]

    @property
    def grid(self) -> Grid:
        return self.target.grid.crop(self.box)

    @property
    def scan_box(self) -> Box:
        """The box in the scan's own two or three dimensions."""
        return self.box[-self.target.ndim :]

    def best(self, count: int) -> "RegisteredLibrary":
        """Only the `count` atlases that match best."""
        ranked = sorted(self.atlases, key=lambda one: (-one.verdict.similarity, one.atlas.name))[:count]
        return replace(self, atlases=[one for one in self.atlases if one in ranked])

    def for_fusion(self) -> WarpedLibrary:
        """In the scan's own two or three dimensions."""
        atlases = [
            WarpedAtlas(
                one.atlas.name,
                self._as_scan(one.labels),
                self._as_scan(one.image),
                None if one.reach.all() else self._as_scan(one.reach),
                partial(self._native, one),
            )
            for one in self.atlases
        ]
        target = np.ascontiguousarray(self._as_scan(self.target.image[self.box]))
        return WarpedLibrary(atlases, target, tuple(self.grid.spacing[-self.target.ndim :].tolist()))

    def on_whole_scan(self, labels: np.ndarray) -> np.ndarray:
        """Fused labels of the box, on the scan's whole grid, and background outside the user's region."""
        whole = np.zeros(self.target.grid.shape, labels.dtype)
        whole[self.box] = labels
        if self.target.mask is not None:
            whole *= self.target.mask
        return self._as_scan(whole)

    def _as_scan(self, array: np.ndarray) -> np.ndarray:
        return array[0] if self.target.ndim == 2 else array

    def _native(self, one: RegisteredAtlas) -> NativeLabels:
        atlas = prepare(one.atlas)
        positions = one.warp.positions(self.grid, atlas.grid)
        if self.target.ndim == 3:
            return NativeLabels(atlas.labels, tuple(atlas.grid.spacing.tolist()), positions)
        in_plane = np.array(atlas.grid.shape) > 1
        return NativeLabels(
            atlas.labels.squeeze(), tuple(atlas.grid.spacing[in_plane].tolist()), positions[in_plane, 0]
        )


def exported_files(folder: Path, names: list[str]) -> dict[str, list[Path]]:
    """The image, labels and transform of each atlas, under file names that every system takes and keeps apart."""
    files, taken = {}, set()
    for name in names:
        stem = "".join("_" if letter in '<>:"/\\|?*' or not letter.isprintable() else letter for letter in name)
        stem = stem.strip(". ")[:120] or "atlas"
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        files[name] = [folder / part / f"{stem}.nrrd" for part in _PARTS]
    return files


def export_warped(
    registered: RegisteredLibrary,
    scan: sitk.Image,
    structures: Mapping[int, Structure],
    folder: Path,
    progress: Progress,
) -> None:
    """All on the scan's whole grid. A transform is an ITK displacement field, in LPS millimetres, to the atlas."""
    target, ndim = registered.target.grid, scan.GetDimension()
    files = exported_files(folder, [one.atlas.name for one in registered.atlases])

    def on_scan(values: np.ndarray) -> sitk.Image:
        image = sitk.GetImageFromArray(values[0] if ndim == 2 else values, isVector=values.ndim == 4)
        image.CopyInformation(scan)
        return image

    for one in progress.track("Exporting atlases", registered.atlases, list(files)):
        atlas = prepare(one.atlas)
        positions = one.warp.positions(target, atlas.grid)
        labels = np.zeros(target.shape, one.labels.dtype)
        labels[registered.box] = one.labels
        image_path, labels_path, transform_path = files[one.atlas.name]
        write_image(on_scan(interpolate(atlas.image, positions) * inside(atlas.grid.shape, positions)), image_path)
        write_labels(on_scan(labels), labels_path, dict(structures), None)
        write_image(on_scan(_displacement_field(positions, target, atlas.grid)[..., :ndim]), transform_path)
    rows = [[path.relative_to(folder).as_posix() for path in paths[:2]] + [name] for name, paths in files.items()]
    write_csv(folder / "atlases.csv", ["image", "labels", "name"], rows)


def _displacement_field(positions: np.ndarray, target: Grid, atlas: Grid) -> np.ndarray:
    field = np.empty((*target.shape, 3), np.float32)
    for z in range(target.shape[0]):
        indices = np.moveaxis(np.indices((1, *target.shape[1:]))[:, 0], 0, -1) + np.array([z, 0, 0])
        field[z] = transform_points(atlas.matrix, np.moveaxis(positions[:, z], 0, -1)) - target.to_world(indices)
    return field
