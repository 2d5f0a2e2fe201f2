"""The table of image formats, what a file's name says about its format, and the limits on input.

A new format is one file in this package and one line in `TABLE`.
"""

import os
import unicodedata
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from atlasfusion.errors import InputError

FilePath = str | os.PathLike[str]


class Format(NamedTuple):
    """One format. Its functions are named as "module:function" within this package, and imported on first use.

    `reader` is `(path) -> ImageFile`. `writer` is `(image, path, compress, like) -> None`, where `like` is the opened
    scan that the image belongs to, or None. `itk_io` is the ITK class behind them, if there is one.
    """

    name: str
    extensions: tuple[str, ...]
    reader: str
    writer: str = ""
    itk_io: str = ""


# Longer extensions come before those that they end with.
TABLE = (
    Format(
        "NRRD", (".seg.nrrd", ".seg.nhdr", ".nrrd", ".nhdr"), "itk:open_with_itk", "itk:write_with_itk", "NrrdImageIO"
    ),
    Format("NIfTI", (".nii.gz", ".nii"), "nifti:open_nifti", "nifti:write_nifti", "NiftiImageIO"),
    Format("Analyze", (".hdr.gz", ".hdr", ".img.gz", ".img"), "nifti:open_nifti", "", "NiftiImageIO"),
    Format("MetaImage", (".mha", ".mhd"), "itk:open_with_itk", "itk:write_with_itk", "MetaImageIO"),
    Format("GIPL", (".gipl.gz", ".gipl"), "itk:open_with_itk", "", "GiplImageIO"),
    Format("TIFF", (".tif", ".tiff"), "itk:open_with_itk", "", "TIFFImageIO"),
    Format("PNG", (".png",), "itk:open_with_itk", "", "PNGImageIO"),
    Format("MINC", (".mnc",), "itk:open_with_itk", "", "MINCImageIO"),
    Format("DICOM", (".dcm",), "dicom:open_dicom", "", "GDCMImageIO"),
)
_BY_EXTENSION = {known: one for one in TABLE for known in one.extensions}

FORMATS = (".seg.nrrd", ".nrrd", ".nii.gz", ".nii", ".mha")
"""The extensions of the images that can be written."""

LABEL_KINDS = ("masks", "masks-4d", "rtstruct", "dicom-seg")
"""The further ways to write labels, which no extension tells apart."""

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
    return next((known for known in _BY_EXTENSION if name.endswith(known)), "")


def format_of(path: FilePath) -> Format | None:
    """The format that the extension stands for, if any."""
    return _BY_EXTENSION.get(extension(path))


def load_function(name: str) -> Callable[..., Any]:
    """The function that the table calls "module:function"."""
    module, function = name.split(":")
    return getattr(import_module(f"{__package__}.{module}"), function)


def itk_reader(path: FilePath) -> str:
    """The ITK class for the extension; empty if there is none."""
    found = format_of(path)
    return found.itk_io if found else ""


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
    """The extension of an image to write, which must be one of `FORMATS`."""
    if extension(path) not in FORMATS:
        raise InputError(path, "has no extension of a format that can be written", f"Use {', '.join(FORMATS)}")
    return extension(path)


def label_format(path: FilePath, kind: str | None = None) -> str:
    """How to write labels to `path`: one of `FORMATS` or of `LABEL_KINDS`.

    Without `kind` the extension decides: x.seg.dcm is a DICOM SEG, and any other .dcm an RT structure set.
    """
    if kind is None and extension(path) == ".dcm":
        return "dicom-seg" if Path(path).name.lower().endswith(".seg.dcm") else "rtstruct"
    if kind is None:
        if extension(path) not in FORMATS:
            remedy = f"Use {', '.join(FORMATS)}; or for a DICOM scan .dcm (a structure set) or .seg.dcm"
            raise InputError(path, "has no extension of a format that can be written", remedy)
        return extension(path)
    if kind not in (*FORMATS, *LABEL_KINDS):
        raise InputError(kind, "is no format that can be written", f"Use {', '.join((*FORMATS, *LABEL_KINDS))}")
    fitting = {"masks": ("",), "masks-4d": FORMATS[1:], "rtstruct": (".dcm",), "dicom-seg": (".dcm",)}.get(
        kind, (kind,)
    )
    if extension(path) not in fitting:
        remedy = "Give the name of a folder" if kind == "masks" else f"End its name in {' or '.join(fitting)}"
        raise InputError(path, f"has a name that does not fit the format {kind}", remedy)
    return kind


def sibling(path: Path, *names: str) -> Path | None:
    """The first of `names` that exists beside `path`, in any letter case and however its accents are composed."""
    for name in names:
        if path.with_name(name).exists():
            return path.with_name(name)
    present = {composed(other.name).lower(): other for other in path.parent.iterdir()}
    return next(filter(None, (present.get(composed(name).lower()) for name in names)), None)
