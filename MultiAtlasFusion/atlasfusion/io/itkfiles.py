"""Handing files to ITK, whose readers want lower-case extensions and, on Windows, ASCII paths."""

import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.filesystem import may_be_too_long
from atlasfusion.io.formats import extension, sibling
from atlasfusion.leftovers import partial_name, private_folder

_DATA_FILE = re.compile(rb"^(?:data ?file *:|ElementDataFile *=) *(\S(?:.*\S)?)\s*?$", re.IGNORECASE | re.MULTILINE)
_DETACHED = (".nhdr", ".seg.nhdr", ".mhd")
_NOT_ONE_FILE = re.compile(rb"LOCAL|LIST( +\d+D?)?|.*%\d*d.* \d+", re.IGNORECASE)
_LONGEST_HEADER_BYTES = 2**24

_silencing = threading.Lock()


def itk_can_spell(path: Path) -> bool:
    """Whether the path survives the trip to ITK's C library, which gets it as UTF-8."""
    text = str(path)
    if sys.platform == "win32":
        return text.isascii() and not may_be_too_long(path)
    return text.encode("utf-8", "replace") == os.fsencode(text)


def detached_data(path: Path) -> Path | None:
    """The one file that holds the voxels of a .nhdr or .mhd header; None for other formats and for lists of files."""
    if extension(path) not in _DETACHED:
        return None
    named = _DATA_FILE.search(_header_of(path))
    if not named or _NOT_ONE_FILE.fullmatch(named[1]):
        return None
    # The header names no encoding, and programs on Windows write its code page.
    spellings = [path.parent / named[1].decode(encoding, "surrogateescape") for encoding in ("utf-8", "cp1252")]
    for data in spellings:
        if data.name and data.parent.is_dir() and (found := sibling(data, data.name)):
            return found
    raise InputError(path, f"keeps its voxels in {spellings[0].name}, which is missing", "Put that file beside it")


def _header_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LONGEST_HEADER_BYTES)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private temporary folder, under a name that ITK can spell where the system has one."""
    with private_folder(_temporary_root()) as folder:
        yield folder


def read_header_bytes(header: bytes, suffix: str, reader_name: str) -> sitk.ImageFileReader:
    """ITK's reading of a header that holds nothing private, so that it needs no guarded folder."""
    path = _temporary_root() / f"{partial_name()}{suffix}"
    try:
        path.write_bytes(header)
        with _silenced():
            return read_header(str(path), reader_name)
    except OSError as error:
        raise InputError(path.parent, f"cannot be written ({error.strerror})", "Free some space there") from error
    finally:
        with suppress(OSError):  # On Windows a virus scanner may hold it. A later run sweeps it up.
            path.unlink()


@contextmanager
def _silenced() -> Iterator[None]:
    """ITK's warnings would name a temporary file, amid the JSON lines of standard error."""
    with _silencing:
        shown = sitk.ProcessObject.GetGlobalWarningDisplay()
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        try:
            yield
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(shown)


def _temporary_root() -> Path:
    """The user's temporary folder, or the system's where ITK cannot spell that."""
    own = _short_name(Path(tempfile.gettempdir()))
    if itk_can_spell(own):
        return own
    return Path(os.environ.get("SYSTEMROOT", "C:/Windows"), "Temp") if sys.platform == "win32" else Path("/tmp")


def _short_name(path: Path) -> Path:
    """Windows' ASCII alias of the path, on the drives that keep one."""
    if sys.platform == "win32" and not itk_can_spell(path):
        import ctypes

        buffer = ctypes.create_unicode_buffer(1024)
        if ctypes.windll.kernel32.GetShortPathNameW(str(path), buffer, len(buffer)):
            return Path(buffer.value)
    return path


@contextmanager
def plainly_named(paths: Sequence[Path]) -> Iterator[list[str]]:
    """Names under which ITK can read the files: their own, or those of temporary links."""
    if all(_is_plain(path) for path in paths):
        yield [str(path) for path in paths]
        return
    with scratch_folder() as folder:
        names = [folder / f"{number}{extension(path)}" for number, path in enumerate(paths)]
        for path, name in zip(paths, names, strict=True):
            if data := detached_data(path):
                link = _link(data, name.with_suffix(".data"))
                name.write_bytes(_renamed_data(_header_of(path), link.name))
            else:
                _link(path, name)
        yield [str(name) for name in names]


def _is_plain(path: Path) -> bool:
    data = detached_data(path)
    if data and not (itk_can_spell(data) and os.fsencode(data.name) in _header_of(path)):
        return False
    if data and ("%" in data.name or data.name.upper().startswith("LIST")):  # ITK would expect several files.
        return False
    return itk_can_spell(path) and (path.name.endswith(extension(path)) or extension(path) == ".dcm")


def _renamed_data(header: bytes, name: str) -> bytes:
    return _DATA_FILE.sub(lambda line: line[0][: line.start(1) - line.start()] + name.encode() + b"\n", header)


def _link(path: Path, link: Path) -> Path:
    try:
        link.symlink_to(path.absolute())
    except OSError:  # Windows grants links to few users.
        shutil.copyfile(path, link)
    return link


def read_header(name: str, reader_name: str) -> sitk.ImageFileReader:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(reader_name)
    reader.SetFileName(name)
    reader.ReadImageInformation()
    return reader


def itk_reason(error: Exception) -> str:
    """The last line of an ITK exception, without the addresses and source positions before it."""
    lines = [line for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    return re.sub(r"^.*(?:ERROR: (?:\w+ ?\(\w+\): )?|\[nrrd\] \w+: )", "", lines[-1]).strip().rstrip(".")[:200]
