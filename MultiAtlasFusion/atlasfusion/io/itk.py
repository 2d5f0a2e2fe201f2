"""ITK's readers and writers, one call at a time.

The libraries behind them are not made for threads: HDF5 crashes on two MINC files, NrrdIO on two damaged headers,
and MetaIO can deadlock. Each call names its format, or ITK would try the file on all of them.

Names under which ITK can open files: it wants lower-case extensions and, on Windows, short ASCII paths.
"""

import math
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.io.damage import check_complete, check_intact
from atlasfusion.io.detached import detached_data, header_naming, itk_can_follow
from atlasfusion.io.formats import extension, itk_reader
from atlasfusion.io.image_file import ImageFile
from atlasfusion.runtime.filesystem import may_be_too_long
from atlasfusion.runtime.temporary import partial_name, private_folder

_turn = threading.RLock()


def open_with_itk(path: Path, reader_name: str = "") -> ImageFile:
    """Open a file as ITK reads it, with the ITK class `reader_name`, or else with that of its extension."""
    reader_name = reader_name or itk_reader(path)

    def read() -> sitk.Image:
        check_intact(path)
        with plainly_named([path]) as (name,):
            return read_file(name, reader_name)

    check_complete(path, 0)  # A cut header would otherwise pass for a strange one.
    with plainly_named([path]) as (name,):
        header = read_header(name, reader_name)
    file = ImageFile.of_itk(str(path), header, tuple(filter(None, (path, detached_data(path)))), read)
    component_bytes = sitk.Image([1, 1], header.GetPixelID()).GetSizeOfPixelComponent()
    check_complete(path, math.prod(header.GetSize()) * header.GetNumberOfComponents() * component_bytes)
    return file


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


def write_with_itk(image: sitk.Image, path: Path, compress: bool, like: ImageFile | None = None) -> None:
    """Write in the format of the extension. Nothing is taken from `like`."""
    with plainly_written(path) as name, _turn:
        sitk.WriteImage(image, name, useCompression=compress, compressionLevel=2, imageIO=itk_reader(path))


@contextmanager
def plainly_named(paths: Sequence[Path]) -> Iterator[list[str]]:
    """Names under which ITK can read the files: their own, or those of temporary links."""
    if all(_is_plain(path) for path in paths):
        yield [str(path) for path in paths]
        return
    with plain_folder() as folder:
        names = [folder / f"{number}{extension(path)}" for number, path in enumerate(paths)]
        for path, name in zip(paths, names, strict=True):
            if data := detached_data(path):
                link = _link(data, name.with_suffix(".data"))
                name.write_bytes(header_naming(path, link.name))
            else:
                _link(path, name)
        yield [str(name) for name in names]


@contextmanager
def plainly_written(path: Path) -> Iterator[str]:
    """A name under which ITK can write the file: its own, or a temporary one, which is then copied."""
    if _itk_can_spell(path):
        yield str(path)
        return
    with plain_folder() as folder:
        name = folder / f"0{extension(path)}"
        yield str(name)
        shutil.copyfile(name, path)


def plain_folder() -> AbstractContextManager[Path]:
    """A private temporary folder that ITK can spell."""
    return private_folder(temporary_root())


def temporary_root() -> Path:
    """The user's temporary folder, or the system's where ITK cannot spell that."""
    own = _short_name(Path(tempfile.gettempdir()))
    if _itk_can_spell(own):
        return own
    return Path(os.environ.get("SYSTEMROOT", "C:/Windows"), "Temp") if sys.platform == "win32" else Path("/tmp")


def _itk_can_spell(path: Path) -> bool:
    """Whether the path survives the trip to ITK's C library, which gets it as UTF-8."""
    text = str(path)
    if sys.platform == "win32":
        return text.isascii() and not may_be_too_long(path)
    return text.encode("utf-8", "replace") == os.fsencode(text)


def _is_plain(path: Path) -> bool:
    if (data := detached_data(path)) and not (_itk_can_spell(data) and itk_can_follow(path, data)):
        return False
    return _itk_can_spell(path) and (path.name.endswith(extension(path)) or extension(path) == ".dcm")


def _short_name(path: Path) -> Path:
    """Windows' ASCII alias of the path, on the drives that keep one."""
    if sys.platform == "win32" and not _itk_can_spell(path):
        import ctypes

        buffer = ctypes.create_unicode_buffer(1024)
        if ctypes.windll.kernel32.GetShortPathNameW(str(path), buffer, len(buffer)):
            return Path(buffer.value)
    return path


def _link(path: Path, link: Path) -> Path:
    try:
        link.symlink_to(path.absolute())
    except OSError:  # Windows grants links to few users.
        shutil.copyfile(path, link)
    return link
