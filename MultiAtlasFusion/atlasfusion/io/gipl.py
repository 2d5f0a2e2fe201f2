"""GIPL, the format of Guy's Hospital that ITK-SNAP's older data sets use."""

from pathlib import Path

from atlasfusion.io.damage import VoxelData
from atlasfusion.io.image_file import ImageFile
from atlasfusion.io.itk import open_with_itk

_HEADER_BYTES = 256


def open_gipl(path: Path) -> ImageFile:
    """Open a .gipl or .gipl.gz through ITK, once its length is checked."""
    return open_with_itk(path, "GiplImageIO", VoxelData.after(path, _HEADER_BYTES))
