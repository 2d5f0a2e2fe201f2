"""A library given as a list: a CSV with one scan and its labels a row."""

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.io.formats import composed, extension
from atlasfusion.io.problems import Problem
from atlasfusion.io.sheets import Row, find_header, read_rows
from atlasfusion.io.volumes import Source

_TITLES = {
    "image": ("image", "images", "imagepath", "imagefile", "scan", "volume", "img"),
    "labels": ("labels", "label", "labelpath", "labelfile", "labelmap", "segmentation", "seg", "mask"),
    "name": ("name", "atlas", "subject", "case", "id"),
}
_exists = os.path.exists  # Unlike Path.exists, it does not raise on a note that is too long for a name.
_REMEDY = "Give a CSV with the columns image and labels, or the library's folder"


@dataclass(frozen=True, eq=False)
class Pair:
    """`name` is empty where only the file's name can give one."""

    image: Source
    labels: Source
    name: str = ""


def read_pair_list(path: Path) -> tuple[list[Pair], list[Problem]]:
    """Paths are relative to the list. Rows that name no file, such as titles and notes, are passed over."""
    if extension(path):
        raise InputError(path, "is one image, not a library", _REMEDY)
    problems: list[Problem] = []
    rows = [row for row in read_rows(path, problems) if not row.is_comment or _exists(path.parent / row.cells[0])]
    start, columns = find_header(rows, _TITLES, 2)
    if not {"image", "labels"} <= columns.keys():
        start, columns = -1, _unnamed_columns(rows, path)
    pairs = []
    for row in rows[start + 1 :]:
        cells = row.cell(columns["image"]), row.cell(columns["labels"])
        image, labels = (_locate(cell, path.parent) for cell in cells)
        name = row.cell(columns.get("name"))
        names_files = any(map(extension, cells)) or (all(cells) and _exists(image) and _exists(labels))
        if not names_files or (len(row.cells) == 1 and " " in row.cells[0] and not _exists(image)):
            continue
        if all(cells):
            pairs.append(Pair(image, labels, name))
        else:
            cause = f"line {row.line} names no {'labels' if cells[0] else 'image'} for {cells[0] or cells[1]}"
            problems.append(Problem(str(path), cause, "Fill that cell in, or remove the row", True, composed(name)))
    return pairs, problems


def _unnamed_columns(rows: list[Row], path: Path) -> dict[str, int]:
    """Without a header, the first two columns of files: the image, then its labels."""
    for row in rows:
        files = [column for column, cell in enumerate(row.cells) if extension(cell)]
        if len(files) == 2:
            return {"image": files[0], "labels": files[1]}
    raise InputError(path, "lists no pairs of an image and its labels", _REMEDY)


def _locate(cell: str, folder: Path) -> Path:
    """Lists travel between systems, which differ in their slashes and in how they compose accents."""
    portable = cell.replace("\\", "/")
    spellings = [cell, portable, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111  Path's own one raises.
    return next(filter(_exists, paths), paths[1])
