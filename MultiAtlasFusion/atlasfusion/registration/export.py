"""Writing the warped atlases and their transforms, for other tools and for `fuse`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.grid import Grid, transform_points
from atlasfusion.io.images import write_image
from atlasfusion.io.labelmaps import write_labels
from atlasfusion.io.sheets import write_csv
from atlasfusion.progress import Progress
from atlasfusion.registration.prepared import prepare
from atlasfusion.registration.registered import Registered
from atlasfusion.registration.sampling import inside, interpolate
from atlasfusion.structures import Structure

_PARTS = ("images", "labels", "transforms")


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
    registered: Registered, scan: sitk.Image, structures: Mapping[int, Structure], folder: Path, progress: Progress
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
