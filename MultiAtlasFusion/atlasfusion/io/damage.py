"""Noticing truncated and damaged files, which ITK often reads without a word."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from atlasfusion.errors import InputError
from atlasfusion.io.detached import detached_data
from atlasfusion.io.formats import itk_reader
from atlasfusion.runtime.failures import is_out_of_memory

_GZIP = b"\x1f\x8b"
_GIPL_HEADER_BYTES = 256
_BEST_DEFLATE_RATIO = 1032
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS
_NO_REASON = re.compile(r"(Reason: (Success|No error|Undefined error: 0))?")  # On Linux, Windows and macOS.
DAMAGE = (OSError, EOFError, zlib.error)


def open_data(path: Path) -> BinaryIO:
    """The file's content, unpacked if it is gzip, whatever its name says."""
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP
    return cast(BinaryIO, gzip.open(path)) if packed else path.open("rb")


def truncated(path: object) -> InputError:
    return InputError(path, "is truncated or damaged", "Copy or export the file again")


@contextmanager
def explained(subject: object) -> Iterator[None]:
    """Turn what ITK, gzip and the system raise while `subject` is read into an error for the user."""
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        cause = f"is truncated, damaged or not the image that its name says ({itk_reason(error)})"
        raise InputError(subject, cause, "Copy or export the file again") from error
    except DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(subject, f"cannot be read ({error.strerror})", "Check its path and permissions") from error
        raise truncated(subject) from error


def itk_reason(error: Exception) -> str:
    """The last line of an ITK exception that says anything, without the addresses and source positions before it."""
    lines = [line for line in str(error).splitlines() if not _NO_REASON.fullmatch(line.strip())]
    last = lines[-1] if lines else type(error).__name__
    return re.sub(r"^.*(?:ERROR: (?:\w+ ?\(\w+\): )?|\[nrrd\] \w+: )", "", last).strip().rstrip(".")[:200]


def check_length(path: Path, expected: int) -> None:
    """Refuse a file whose content, unpacked if it is gzip, is shorter than `expected` bytes."""
    with path.open("rb") as file:
        if file.read(2) == _GZIP:
            _check_unpacked(file, 0, expected, path)
        else:
            _require(path, expected)


def check_complete(path: Path, voxel_bytes: int) -> None:
    """Refuse a GIPL, NRRD or MetaImage file that is too short for its voxels, before memory is spent on them."""
    if itk_reader(path) == "GiplImageIO":
        check_length(path, _GIPL_HEADER_BYTES + voxel_bytes)
    elif payload := _payload(path):
        if payload.encoding == "gzip":
            with payload.path.open("rb") as file:
                _check_unpacked(file, payload.start, voxel_bytes, payload.path)
        else:
            least = voxel_bytes // _BEST_DEFLATE_RATIO if payload.encoding == "zlib" else voxel_bytes
            _require(payload.path, payload.start + max(least, payload.stated_bytes))


def check_intact(path: Path) -> None:
    """Compare the checksum of compressed NRRD or MetaImage voxels. A flipped bit would garble all that follows it."""
    if (payload := _payload(path)) and payload.encoding != "raw":
        with payload.path.open("rb") as file:
            file.seek(payload.start)
            stream = zlib.decompressobj(_ZLIB_OR_GZIP)
            while not stream.eof and (part := file.read(2**14)):
                stream.decompress(part)
        if not stream.eof:
            raise truncated(payload.path)


class _Payload(NamedTuple):
    path: Path
    start: int
    encoding: str
    stated_bytes: int = 0


def _payload(path: Path) -> _Payload | None:
    """Where the voxels of a NRRD or MetaImage file lie. None for other formats, for text and for lists of files."""
    is_nrrd = itk_reader(path) == "NrrdImageIO"
    if not is_nrrd and itk_reader(path) != "MetaImageIO":
        return None
    last_line = re.compile(rb"\r?\n" if is_nrrd else rb"ElementDataFile *= *(?i:LOCAL)\s*")
    lines, ended = [], False
    with path.open("rb") as file:
        while not ended and (line := file.readline(2**24)):
            lines.append(line)
            ended = bool(last_line.fullmatch(line))
    header = b"".join(lines)

    def says(pattern: bytes) -> re.Match[bytes] | None:
        return re.search(b"^" + pattern, header, re.IGNORECASE | re.MULTILINE)

    data = detached_data(path)
    if says(rb"line ?skip: *[1-9]|BinaryData *= *F|HeaderSize") or (not data and (not ended or says(b"data ?file:"))):
        return None
    place = (data, 0) if data else (path, len(header))
    if says(b"encoding: *gz"):
        return _Payload(*place, "gzip")
    if says(b"CompressedData *= *T"):
        stated = says(rb"CompressedDataSize *= *(\d{1,18})")
        return _Payload(*place, "zlib", int(stated[1]) if stated else 0)
    return _Payload(*place, "raw") if not is_nrrd or says(b"encoding: *raw") else None


def _require(path: Path, length: int) -> None:
    if path.stat().st_size < length:
        raise truncated(path)


def _check_unpacked(file: BinaryIO, start: int, expected: int, path: Path) -> None:
    """A whole gzip stream states its length at its end; only one that does not agree is unpacked and counted."""
    _require(path, start + 4)
    file.seek(-4, 2)
    if int.from_bytes(file.read(4), "little") == expected % 2**32 and file.tell() * _BEST_DEFLATE_RATIO > expected:
        return
    file.seek(start)
    with gzip.GzipFile(fileobj=file) as content:
        while expected > 0 and (part := content.read(min(expected, 2**20))):
            expected -= len(part)
    if expected > 0:
        raise truncated(path)
