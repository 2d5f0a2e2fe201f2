"""Finding the label table that lies in or beside a library."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.io.formats import is_hidden
from atlasfusion.io.labeltables import LabelTable, read_label_table
from atlasfusion.io.layouts import LABEL_FOLDERS
from atlasfusion.io.matching import is_placeholder, plain_name
from atlasfusion.io.problems import Problem, listing

_TEXT = (".csv", ".tsv", ".txt")
_TELLING_NAME = re.compile(
    r"\.(ctbl|label|lut)$|^dataset\.json$|(label|lut|colou?r|structure|names|dseg).*\.(csv|tsv|txt)$"
)
_LARGEST_UNASKED_BYTES = 2**21


def find_label_table(root: Path, values: Collection[int], problems: list[Problem], source: Path) -> LabelTable | None:
    """The table in the library, else the one beside it. Where several disagree, none is used and they are named."""
    inside = [root, *(child for child in root.iterdir() if child.name.lower() in LABEL_FOLDERS and child.is_dir())]
    for folders, is_inside in ((inside, True), ([root.resolve().parent], False)):
        tables = {}
        for path in _candidates(folders, is_inside, source):
            telling = bool(_TELLING_NAME.search(path.name.lower()))
            try:
                table = read_label_table(path)
            except InputError as error:
                if telling and is_inside:
                    problems.append(Problem(error.subject, f"{error.cause}, so it is not used", error.remedy, False))
                continue
            named = sum(value in table.structures and not is_placeholder(table.structures[value]) for value in values)
            # A table outside the library may be about anything, so it has to fit.
            if (telling or table.colored) and named >= (1 if is_inside else len(values) / 2):
                tables[path] = table
        if _disagree(list(tables.values()), values):
            cause = f"holds label tables that disagree ({listing([path.name for path in tables])}), so none is used"
            problems.append(Problem(str(folders[0]), cause, "Choose one with --names", False))
            return None
        if tables:
            path = max(tables, key=lambda one: (len(tables[one].structures.keys() & values), tables[one].colored))
            if not is_inside:
                remedy = "If it is the right table, move it into the library; else give the right one with --names"
                problems.append(Problem(str(path), "lies beside the library, and names its structures", remedy, False))
            return tables[path]
    return None


def _candidates(folders: list[Path], any_text: bool, source: Path) -> list[Path]:
    found = []
    for folder in folders:
        with suppress(OSError):  # The folder above may not be ours to list.
            for path in sorted(folder.iterdir()):
                fits = _TELLING_NAME.search(path.name.lower()) or (any_text and path.suffix.lower() in _TEXT)
                if fits and not is_hidden(path) and path != source and path.is_file():
                    found += [path] if path.stat().st_size < _LARGEST_UNASKED_BYTES else []
    return found


def _disagree(tables: list[LabelTable], values: Collection[int]) -> bool:
    return any(
        len({plain_name(table.structures[value].name) for table in tables if value in table.structures}) > 1
        for value in values
    )
