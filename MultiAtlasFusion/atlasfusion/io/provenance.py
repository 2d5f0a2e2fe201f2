"""What a result says about itself: its structures, and the atlases, settings and versions that made it."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from atlasfusion.errors import InputError
from atlasfusion.io.formats import MAX_LABEL_VALUE, MAX_TABLE_BYTES, FilePath
from atlasfusion.io.image_file import ImageFile
from atlasfusion.io.images import open_image
from atlasfusion.structures import Structure

HEADER_KEY = "AtlasFusion_Record"
_FORMAT, _VERSION = "atlasfusion-result", 1


def sidecar(path: FilePath) -> Path:
    """The record's own file: x.nii.gz.json, since x.json is often the scanner's. A folder of masks has it inside."""
    return Path(path) / "atlasfusion.json" if Path(path).is_dir() else Path(f"{os.fspath(path)}.json")


def encode(structures: Mapping[int, Structure], record: dict[str, Any] | None, indent: int | None = None) -> str:
    described = [asdict(structure) for structure in structures.values()]
    return json.dumps(
        {"format": _FORMAT, "version": _VERSION, "structures": described, "record": record}, indent=indent
    )


def decode(text: str | bytes, subject: object) -> tuple[dict[int, Structure], dict[str, Any] | None]:
    """The structures and the record; nothing for another program's text."""
    try:
        content = json.loads(text)
        ours = content["format"] == _FORMAT
    except (ValueError, KeyError, TypeError, RecursionError):
        ours = False
    if not ours:
        return {}, None
    try:
        if content["version"] <= _VERSION:
            structures = [_structure(**fields) for fields in content["structures"]]
            record = content["record"]
            return {one.label: one for one in structures}, None if record is None else {**record}
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(subject, "has a damaged record", "Make the result again") from error
    raise InputError(subject, "was written by a newer MultiAtlasFusion", "Update MultiAtlasFusion")


def _structure(label: int, name: str, color: list[float], terminology: str) -> Structure:
    if not 0 < int(label) <= MAX_LABEL_VALUE:
        raise ValueError(label)
    red, green, blue = (min(1.0, max(0.0, float(channel))) for channel in color)
    return Structure(int(label), str(name), (red, green, blue), str(terminology))


def stored_with(volume: ImageFile) -> tuple[dict[int, Structure], dict[str, Any] | None]:
    """The structures and the record in a file's header, or else beside it."""
    if HEADER_KEY in volume.header:
        return decode(volume.header[HEADER_KEY], volume.subject)
    return stored_beside(volume.files[0]) if volume.files else ({}, None)


def stored_beside(path: FilePath) -> tuple[dict[int, Structure], dict[str, Any] | None]:
    """The structures and the record in the sidecar of a file or folder; nothing if it has none of ours."""
    if (beside := sidecar(path)).is_file() and beside.stat().st_size <= MAX_TABLE_BYTES:
        return decode(beside.read_bytes(), beside)
    return {}, None


def read_record(path: FilePath) -> dict[str, Any] | None:
    """The record of a result, or None if the file is missing or has none."""
    return stored_with(open_image(path))[1] if Path(path).exists() else None
