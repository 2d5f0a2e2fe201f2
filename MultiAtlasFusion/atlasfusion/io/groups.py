"""The table that puts atlases into groups, such as patients and controls."""

import unicodedata

from atlasfusion.errors import InputError
from atlasfusion.io.formats import FilePath, composed, extension, stem
from atlasfusion.io.problems import Problem
from atlasfusion.io.sheets import find_header, read_rows

_TITLES = {
    "atlas": ("atlas", "atlasname", "name", "subject", "subjectid", "participantid", "case", "id", "image", "file"),
    "group": ("group", "groupname", "diagnosis", "condition", "genotype", "class", "cohort"),
}
_REMEDY = "Give a CSV with the columns atlas and group"


def read_groups(path: FilePath, warnings: list[Problem] | None = None) -> dict[str, str]:
    """The group of each atlas name. A file name stands for its atlas; a row without a group is passed over."""
    rows = read_rows(path, warnings)
    start, columns = find_header(rows, _TITLES, 2)
    header = rows[start].cells if columns else ()
    if not columns:
        if any(len(row.cells) > 2 for row in rows):
            raise InputError(path, "has several columns, and no header that says which to use", _REMEDY)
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
        raise InputError(path, "puts no atlas into a group", _REMEDY)
    return groups
