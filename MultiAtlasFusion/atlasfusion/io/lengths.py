"""Noticing a truncated file from its header and its length, before memory is spent on its voxels."""

import gzip
import re
import zlib
from pathlib import Path
from typing import BinaryIO, cast

from atlasfusion.errors import InputError
from atlasfusion.io.formats import itk_reader
from atlasfusion.io.itkfiles import detached_data

_GZIP = b"\x1f\x8b"
_GIPL_HEADER_BYTES = 256
_BEST_DEFLATE_RATIO = 1032
DAMAGE = (OSError, EOFError, zlib.error)


def open_data(path: Path) -> BinaryIO:
    """The file's content, unpacked if it is gzip, whatever its name says."""
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP
    return cast(BinaryIO, gzip.open(path)) if packed else path.open("rb")


def truncated(path: object) -> InputError:
    return InputError(path, "is truncated or damaged", "Copy or export the file again")


def check_length(path: Path, expected: int) -> None:
    """Refuse a file whose content, unpacked if it is gzip, is shorter than `expected` bytes."""
    with path.open("rb") as file:
        if file.read(2) == _GZIP:
            _check_unpacked(file, 0, expected, path)
        else:
            _require(path, expected)


def check_complete(path: Path, voxel_bytes: int) -> None:
    """Refuse a GIPL, NRRD or MetaImage file that is too short for its voxels. Rare encodings fail on reading."""
    if itk_reader(path) == "GiplImageIO":
        check_length(path, _GIPL_HEADER_BYTES + voxel_bytes)
    elif itk_reader(path) == "NrrdImageIO":
        header, data, start = _split(path, rb"\r?\n")
        encoding = re.search(rb"^encoding: *(raw|gz)", header, re.IGNORECASE | re.MULTILINE)
        if data and encoding and encoding[1].lower() == b"raw":
            _require(data, start + voxel_bytes)
        elif data and encoding and not re.search(rb"^line ?skip: *[1-9]", header, re.MULTILINE):
            with data.open("rb") as file:
                _check_unpacked(file, start, voxel_bytes, data)
    elif itk_reader(path) == "MetaImageIO":
        header, data, start = _split(path, rb"ElementDataFile *= *(?i:LOCAL)\s*")
        if data and re.search(rb"^CompressedData *= *T", header, re.IGNORECASE | re.MULTILINE):
            stated = re.search(rb"^CompressedDataSize *= *(\d{1,18})", header, re.MULTILINE)
            _require(data, start + max(int(stated[1]) if stated else 0, voxel_bytes // _BEST_DEFLATE_RATIO))
        elif data and not re.search(rb"^BinaryData *= *F", header, re.IGNORECASE | re.MULTILINE):
            _require(data, start + voxel_bytes)


def _split(path: Path, last_line: bytes) -> tuple[bytes, Path | None, int]:
    """The header's text, the file with the voxels (None for a list of files), and where in it they start."""
    lines, ended = [], False
    with path.open("rb") as file:
        while not ended and (line := file.readline(2**24)):
            lines.append(line)
            ended = bool(re.fullmatch(last_line, line))
    header = b"".join(lines)
    if data := detached_data(path):
        return header, data, 0
    attached = ended and not re.search(rb"^data ?file:", header, re.MULTILINE)
    return header, path if attached else None, len(header)


def _require(path: Path, length: int) -> None:
    if path.stat().st_size < length:
        raise truncated(path)


def _check_unpacked(file: BinaryIO, start: int, expected: int, path: Path) -> None:
    """A whole gzip stream states its length at its end; only one that does not agree is unpacked and counted."""
    file.seek(-4, 2)
    if int.from_bytes(file.read(4), "little") == expected % 2**32 and file.tell() * _BEST_DEFLATE_RATIO > expected:
        return
    file.seek(start)
    with gzip.GzipFile(fileobj=file) as content:
        while expected > 0 and (part := content.read(min(expected, 2**20))):
            expected -= len(part)
    if expected > 0:
        raise truncated(path)
