"""ITK's readers and writers, one call at a time.

The libraries behind them are not made for threads: HDF5 crashes on two MINC files, NrrdIO on two damaged headers,
and MetaIO can deadlock. Each call names its format, or ITK would try the file on all of them.
"""

import re
import threading
from contextlib import suppress
from pathlib import Path

import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.io.formats import itk_reader
from atlasfusion.io.itkfiles import plainly_written, temporary_root
from atlasfusion.leftovers import partial_name

_NO_REASON = re.compile(r"(Reason: (Success|No error|Undefined error: 0))?")  # On Linux, Windows and macOS.

_turn = threading.RLock()


def read_header(name: str, reader_name: str) -> sitk.ImageFileReader:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(reader_name)
    reader.SetFileName(name)
    with _turn:
        reader.ReadImageInformation()
    return reader


def read_header_bytes(header: bytes, suffix: str, reader_name: str) -> sitk.ImageFileReader:
    """ITK's reading of a header that holds nothing private, so that it needs no guarded folder."""
    path = temporary_root() / f"{partial_name()}{suffix}"
    with _turn:
        shown = sitk.ProcessObject.GetGlobalWarningDisplay()
        try:
            sitk.ProcessObject.SetGlobalWarningDisplay(False)  # Its warnings would name the temporary file.
            path.write_bytes(header)
            return read_header(str(path), reader_name)
        except OSError as error:
            raise InputError(path.parent, f"cannot be written ({error.strerror})", "Free some space there") from error
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(shown)
            with suppress(OSError):  # On Windows a virus scanner may hold it. A later run sweeps it up.
                path.unlink()


def read_file(name: str, reader_name: str) -> sitk.Image:
    with _turn:
        return sitk.ReadImage(name, imageIO=reader_name)


def write_file(image: sitk.Image, path: Path, compress: bool) -> None:
    with plainly_written(path) as name, _turn:
        sitk.WriteImage(image, name, useCompression=compress, compressionLevel=2, imageIO=itk_reader(path))


def itk_reason(error: Exception) -> str:
    """The last line of an ITK exception that says anything, without the addresses and source positions before it."""
    lines = [line for line in str(error).splitlines() if not _NO_REASON.fullmatch(line.strip())]
    last = lines[-1] if lines else type(error).__name__
    return re.sub(r"^.*(?:ERROR: (?:\w+ ?\(\w+\): )?|\[nrrd\] \w+: )", "", last).strip().rstrip(".")[:200]
