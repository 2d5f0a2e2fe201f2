"""What a file's name says about its format, in any letter case.

The largest input that is accepted. Anything larger is far more likely a damaged file than a real one.
"""

import os
import unicodedata
from pathlib import Path

from atlasfusion.errors import InputError

FilePath = str | os.PathLike[str]

FORMATS = (".seg.nrrd", ".nrrd", ".nii.gz", ".nii", ".mha")

# Longer extensions come before those that they end with.
_ITK_READERS = {
    **dict.fromkeys((".seg.nrrd", ".seg.nhdr", ".nrrd", ".nhdr"), "NrrdImageIO"),
    **dict.fromkeys((".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img"), "NiftiImageIO"),
    **dict.fromkeys((".mha", ".mhd"), "MetaImageIO"),
    **dict.fromkeys((".gipl.gz", ".gipl"), "GiplImageIO"),
    **dict.fromkeys((".tif", ".tiff"), "TIFFImageIO"),
    ".png": "PNGImageIO",
    ".mnc": "MINCImageIO",
    ".dcm": "GDCMImageIO",
}
_SYSTEM_FOLDERS = ("__macosx", "$recycle.bin", "system volume information", "lost+found")
MAX_VOXELS = 2**31  # In one file, layers included: 1290 a side.
MAX_STRUCTURES = 10_000
MAX_LABEL_VALUE = 2**31 - 1  # Slicer keeps label values in a signed 32-bit integer.
MAX_ATLASES = 10_000
MAX_TABLE_BYTES = 32 * 2**20
MAX_TABLE_ROWS = 200_000


def extension(path: FilePath) -> str:
    """The image extension in lower case, such as ".nii.gz"; empty for any other file."""
    name = Path(path).name.lower()
    return next((known for known in _ITK_READERS if name.endswith(known)), "")


def itk_reader(path: FilePath) -> str:
    return _ITK_READERS.get(extension(path), "")


def stem(path: FilePath) -> str:
    """The name without its image extension."""
    name = Path(path).name or Path(path).resolve().name
    return name[: len(name) - len(extension(path))]


def composed(name: str) -> str:
    """The name as it is typed. In file names, macOS keeps an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def is_hidden(path: Path) -> bool:
    """Whether a listing should pass over it: dot files, Office's lock files, and what systems add to folders."""
    return path.name.startswith((".", "~$")) or path.name.lower() in _SYSTEM_FOLDERS


def is_image_file(path: FilePath) -> bool:
    """Whether a folder's listing should count it as a scan. An Analyze pair counts once; a DICOM slice does not."""
    return (
        extension(path) not in ("", ".img", ".img.gz", ".dcm") and not is_hidden(Path(path)) and not Path(path).is_dir()
    )


def output_format(path: FilePath) -> str:
    if extension(path) not in FORMATS:
        raise InputError(path, "has no extension of a format that can be written", f"Use {', '.join(FORMATS)}")
    return extension(path)


def sibling(path: Path, *names: str) -> Path | None:
    """The first of `names` that exists beside `path`, in any letter case and however its accents are composed."""
    for name in names:
        if path.with_name(name).exists():
            return path.with_name(name)
    present = {composed(other.name).lower(): other for other in path.parent.iterdir()}
    return next(filter(None, (present.get(composed(name).lower()) for name in names)), None)
