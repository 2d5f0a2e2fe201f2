"""The tables that describe a library: its scans and labels, one pair a row, and its groups."""

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from atlasfusion.errors import InputError, Problem
from atlasfusion.io.formats import FilePath, composed, extension, stem
from atlasfusion.io.images import Source
from atlasfusion.io.text_tables import Row, find_header, read_rows

_TITLES = {
    "image": ("image", "images", "imagepath", "imagefile", "scan", "volume", "img"),
    "labels": ("labels", "label", "labelpath", "labelfile", "labelmap", "segmentation", "seg", "mask"),
    "name": ("name", "atlas", "subject", "case", "id"),
}
_exists = os.path.exists  # Unlike Path.exists, it does not raise on a note that is too long for a name.
_REMEDY = "Give a CSV with the columns image and labels, or the library's folder"
_GROUP_TITLES = {
    "atlas": ("atlas", "atlasname", "name", "subject", "subjectid", "participantid", "case", "id", "image", "file"),
    "group": ("group", "groupname", "diagnosis", "condition", "genotype", "class", "cohort"),
}
_GROUP_REMEDY = "Give a CSV with the columns atlas and group"


@dataclass(frozen=True, eq=False)
class AtlasSource:
    """`name` is empty where only the file's name can give one."""

    image: Source
    labels: Source
    name: str = ""


def read_pair_list(path: Path) -> tuple[list[AtlasSource], list[Problem]]:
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
            pairs.append(AtlasSource(image, labels, name))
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


def read_groups(path: FilePath, warnings: list[Problem] | None = None) -> dict[str, str]:
    """The group of each atlas name. A file name stands for its atlas; a row without a group is passed over."""
    rows = read_rows(path, warnings)
    start, columns = find_header(rows, _GROUP_TITLES, 2)
    header = rows[start].cells if columns else ()
    if not columns:
        if any(len(row.cells) > 2 for row in rows):
            raise InputError(path, "has several columns, and no header that says which to use", _GROUP_REMEDY)
        columns = {"atlas": 0, "group": 1}
    groups: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for row in rows[start + 1 :]:
        atlas, group = row.cell(columns["atlas"]), row.cell(columns["group"])
        if not atlas or not group or row.cells == header or row.is_comment:
            continue
        atlas = composed((extension(atlas) and stem(atlas.replace("\\", "/"))) or atlas)
        group = spellings.setdefault(unicodedata.normalize("NFKC", group).casefold(), composed(group))
        if groups.setdefault(atlas, group) != group:
            raise InputError(path, f"line {row.line} puts {atlas} into a second group", "Keep one row for each atlas")
    if not groups:
        raise InputError(path, "puts no atlas into a group", _GROUP_REMEDY)
    return groups
