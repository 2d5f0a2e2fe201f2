"""The text headers .nhdr and .mhd, which keep their voxels in another file, and which people often write by hand."""

import codecs
import os
import re
from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.io.formats import extension, sibling

_DETACHED = (".nhdr", ".seg.nhdr", ".mhd")
_DATA_FILE = re.compile(rb"^(data ?file *:|ElementDataFile *=) *(\S.*)", re.IGNORECASE | re.MULTILINE)
_NOT_ONE_FILE = re.compile(rb"LOCAL|LIST( +\d+D?)?|.*%\d*d.* \d+", re.IGNORECASE)
_LONGEST_HEADER_BYTES = 2**24


def detached_data(path: Path) -> Path | None:
    """The one file that holds the voxels; None for other formats and for lists of files."""
    if extension(path) not in _DETACHED:
        return None
    named = _DATA_FILE.search(_tidied(_header_of(path)))
    if not named or _NOT_ONE_FILE.fullmatch(named[2]):
        return None
    # The header names no encoding, and programs on Windows write its code page.
    spellings = [path.parent / named[2].decode(encoding, "surrogateescape") for encoding in ("utf-8", "cp1252")]
    for data in spellings:
        if data.name and data.parent.is_dir() and (found := sibling(data, data.name)):
            return found
    raise InputError(path, f"keeps its voxels in {spellings[0].name}, which is missing", "Put that file beside it")


def itk_can_follow(path: Path, data: Path) -> bool:
    """Whether ITK can read the header as it stands, and finds `data` from it."""
    header = _header_of(path)
    like_a_list = "%" in data.name or data.name.upper().startswith("LIST")
    return header == _tidied(header) and os.fsencode(data.name) in header and not like_a_list


def header_naming(path: Path, data_name: str) -> bytes:
    """The header as ITK wants it, with another name for its data file."""
    return _DATA_FILE.sub(lambda line: b"%s %s" % (line[1], data_name.encode()), _tidied(_header_of(path)))


def _header_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LONGEST_HEADER_BYTES).replace(b"\r\n", b"\n")


def _tidied(header: bytes) -> bytes:
    """ITK refuses what editors leave: a byte-order mark, spaces that end a line, and a last line without its end."""
    lines = header.removeprefix(codecs.BOM_UTF8).removesuffix(b"\n").split(b"\n")
    return b"".join(line.rstrip() + b"\n" for line in lines if not line.isspace())
