"""Reading scans, and writing images."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.failures import is_out_of_memory
from atlasfusion.grid import Grid
from atlasfusion.io import nifti
from atlasfusion.io.atomic import WRITE_REMEDY, atomic_path
from atlasfusion.io.formats import FilePath, output_format
from atlasfusion.io.itkcalls import itk_reason, write_file
from atlasfusion.io.volumes import Source, open_volume


def read_image(source: Source, name: str = "") -> sitk.Image:
    """A scan as finite 32-bit floats, 2-D or 3-D. `name` stands in messages for an image in memory.

    A sheared scan (gantry tilt) keeps its sheared axes, so that a result on its grid overlays it.
    """
    volume = open_volume(source, name).require_one_layer()
    with np.errstate(over="ignore", invalid="ignore"):
        values = volume.voxels()[0].astype(np.float32, copy=False)
    finite = np.isfinite(values)
    if not finite.all():
        if not finite.any():
            raise InputError(volume.subject, "holds only NaN or infinite values", "Export the scan again")
        values = _filled(values, finite)
    return volume.image(values)


def _filled(values: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """NaN marks what was masked away, so it becomes the background: 0, or in a CT the darkest value."""
    known = values[finite]
    background = min(known.min(), 0)
    return np.nan_to_num(values, nan=background, neginf=background, posinf=known.max())


def read_grid(source: Source, name: str = "") -> Grid:
    """The grid, from the header alone."""
    return open_volume(source, name).grid


def write_image(image: sitk.Image, path: FilePath, *, compress: bool = True) -> None:
    """Write atomically, in the format of the extension. For NIfTI that also says whether it is compressed."""
    output_format(path)
    with atomic_path(path) as temporary:
        temporary.touch()  # The system explains a refusal better than ITK does.
        try:
            _write(image, temporary, compress)
        except (RuntimeError, InputError) as error:
            if is_out_of_memory(error):
                raise MemoryError from error
            reason = itk_reason(error) if isinstance(error, RuntimeError) else "the disk took only a part of it"
            raise InputError(path, f"could not be written ({reason})", f"{WRITE_REMEDY} or format") from error


def _write(image: sitk.Image, path: Path, compress: bool) -> None:
    ndim = image.GetDimension()
    direction = np.reshape(image.GetDirection(), (ndim, ndim))
    sform = None
    if ".nii" in path.suffixes and nifti.is_sheared(direction):
        sform = np.eye(3, 4)
        sform[:ndim, :ndim], sform[:ndim, 3] = direction * image.GetSpacing(), image.GetOrigin()
        left, _, right = np.linalg.svd(direction)
        image = sitk.Image(image)
        image.SetDirection((left @ right).ravel().tolist())
    write_file(image, path, compress)
    open_volume(path).voxels()  # ITK's writers can run out of space without a word.
    if sform is not None:
        nifti.set_sform(path, sform)
