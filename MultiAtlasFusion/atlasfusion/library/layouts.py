"""Pairing the scans of a folder with their labels, by the names of files and folders.

Finding the label table that lies in or beside a library.
"""

import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

from atlasfusion.errors import InputError, Problem, listing
from atlasfusion.io.dicom import is_dicom_folder
from atlasfusion.io.formats import composed, extension, is_hidden, is_image_file, stem
from atlasfusion.io.label_tables import LabelTable, read_label_table
from atlasfusion.library.lists import AtlasSource
from atlasfusion.library.matching import is_placeholder, plain_name

_IMAGE_FOLDERS = ("imagestr", "images", "image", "imgs", "img", "scans", "volumes")
LABEL_FOLDERS = ("labelstr", "labels", "label", "segmentations", "segmentation", "segs", "seg", "masks")
_LABEL_WORDS = {
    "seg",
    "segs",
    "segmentation",
    "dseg",
    "aseg",
    "label",
    "labels",
    "labelmap",
    "lbl",
    "glm",
    "gt",
    "mask",
}
_IMAGE_WORDS = {"image", "img", "imaging", "orig", "scan", "vol", "volume"}
_QUALIFIERS = {"t1", "t1w", "t1c", "t1ce", "t1gd", "t2", "t2w", "flair", "mr", "mri", "ct", "brain", "manual"}
_CHANNEL = re.compile(r"(.+)_(\d{4})")
_LIST_REMEDY = "Keep one of them, or list the pairs in a CSV with the columns image and labels"
_TEXT = (".csv", ".tsv", ".txt")
_TELLING_NAME = re.compile(
    r"\.(ctbl|label|lut)$|^dataset\.json$|(label|lut|colou?r|structure|names|dseg).*\.(csv|tsv|txt)$"
)
_LARGEST_UNASKED_BYTES = 2**21


def find_pairs(folder: Path) -> tuple[list[AtlasSource], list[Problem]]:
    """The pairs, and a problem for each file that is left over or fits several."""
    pairing = _Pairing()
    subfolders = [child for child in _children(folder) if child.is_dir()]
    images, labels = (
        next((child for name in names for child in subfolders if child.name.lower() == name), None)
        for names in (_IMAGE_FOLDERS, LABEL_FOLDERS)
    )
    if images and labels:
        pairing.add_folders(images, labels)
    elif images and not any(map(_is_labels, list_scans(images))):
        cause = "has no folder labels beside it"
        pairing.problems.append(Problem(str(images), cause, "Put each scan's labels there, under its name", True))
    elif labels and any(map(is_image_file, _children(folder))):
        pairing.add_folders(folder, labels)
    else:
        pairing.add_mixed([child for child in _children(folder) if is_image_file(child)])
        for subfolder in subfolders:
            pairing.add_subject(subfolder)
    return pairing.pairs, pairing.problems


def list_scans(folder: Path) -> list[Path]:
    """The image files and DICOM folders directly in `folder`, in order of name."""
    return [child for child in _children(folder) if is_image_file(child) or is_dicom_folder(child)]


def _children(folder: Path) -> list[Path]:
    return sorted((child for child in folder.iterdir() if not is_hidden(child)), key=lambda child: child.name)


def _exact(path: Path) -> str:
    return composed(stem(path))


def _words(path: Path) -> list[str]:
    return re.findall(r"t[12](?:w|ce|c|gd)?(?![^\W_])|[^\W\d_]+|\d+", _exact(path).casefold())


def _key(path: Path, dropped: Collection[str] = ()) -> tuple[str, ...]:
    """What a scan and its labels have in common: the words of the name, but for those that say which is which."""
    return tuple(word for word in _words(path) if word not in {*_LABEL_WORDS, *_IMAGE_WORDS, *dropped})


def _is_labels(path: Path) -> bool:
    return extension(path).startswith(".seg") or not _LABEL_WORDS.isdisjoint(_words(path))


def _best(paths: list[Path]) -> list[Path]:
    """A mask gives way to other labels of its scan, and a picture to a volume."""
    return [path for path in paths if "mask" not in _words(path) and extension(path) != ".png"] or paths


class _Pairing:
    def __init__(self) -> None:
        self.pairs: list[AtlasSource] = []
        self.problems: list[Problem] = []

    def add_folders(self, image_folder: Path, label_folder: Path) -> None:
        """One folder of scans and one of labels. Every scan here is meant as an atlas, so it must have labels."""
        images, labels = self._match(list_scans(image_folder), list_scans(label_folder), _exact)
        # nnU-Net's case_0000 is the first channel of case.
        cases = {_exact(path) for path in labels}
        channels = {path: found for path in images if (found := _CHANNEL.fullmatch(_exact(path))) and found[1] in cases}
        first = {path: found[1] for path, found in channels.items() if found[2] == "0000"}
        further = [path for path, found in channels.items() if path not in first and found[1] in first.values()]
        if further:
            cause = f"has further channels, which are not used ({listing([path.name for path in further], 3)})"
            self._report(image_folder, cause, "Give targets of the same kind as channel 0000")
        _, labels = self._match(list(first), labels, lambda path: first.get(path, _exact(path)), first.__getitem__)
        images = [path for path in images if path not in first and path not in further]
        self._leave(*self._match_loosely(images, labels), fatal=True)

    def add_mixed(self, files: list[Path]) -> None:
        """Scans and labels side by side. A scan without labels may well be the target."""
        labels = [path for path in files if _is_labels(path)]
        self._leave(*self._match_loosely([path for path in files if path not in labels], labels))

    def add_subject(self, folder: Path) -> None:
        files = _scans_below(folder, depth=2)
        marked = [path for path in files if _is_labels(path) or path.parent.name.lower() in LABEL_FOLDERS]
        images, labels = [path for path in files if path not in marked], marked
        before = len(self.pairs)
        if len(_best(images)) > 1:
            images, labels = self._match_loosely(images, labels)
        if images and labels and len(self.pairs) == before:
            self._add(images, labels, folder.name)
        else:
            self._leave(images, labels)
        if len(self.pairs) == before + 1:
            self.pairs[-1] = AtlasSource(self.pairs[-1].image, self.pairs[-1].labels, folder.name)

    def _match_loosely(self, images: list[Path], labels: list[Path]) -> tuple[list[Path], list[Path]]:
        images, labels = self._match(images, labels, _key)
        return self._match(images, labels, lambda path: _key(path, _QUALIFIERS))  # x_T1w goes with x_manual_seg.

    def _match(
        self,
        images: list[Path],
        labels: list[Path],
        key: Callable[[Path], object],
        name: Callable[[Path], str] = stem,
    ) -> tuple[list[Path], list[Path]]:
        """AtlasSource those with one key, and return the rest."""
        image_groups, label_groups = _grouped(images, key), _grouped(labels, key)
        for shared in [one for one in image_groups if one in label_groups]:
            scans = image_groups.pop(shared)
            self._add(scans, label_groups.pop(shared), name(scans[0]))
        rest = [[path for group in groups.values() for path in group] for groups in (image_groups, label_groups)]
        return rest[0], rest[1]

    def _add(self, images: list[Path], labels: list[Path], name: str) -> None:
        scans, maps = _best(images), _best(labels)
        if len(scans) > 1:
            self._report(maps[0], f"fits several scans ({listing([p.name for p in scans])})", _LIST_REMEDY, True, name)
        elif len(maps) > 1:
            self._report(scans[0], f"has several labels ({listing([p.name for p in maps])})", _LIST_REMEDY, True, name)
        else:
            self.pairs.append(AtlasSource(scans[0], maps[0], name))
            for path in [path for path in images + labels if path not in scans + maps]:
                cause = f"is not used, since {scans[0].name} is paired with {maps[0].name}"
                self._report(path, cause, "To use it instead, list the pairs in a CSV", False, name)

    def _leave(self, images: list[Path], labels: list[Path], fatal: bool = False) -> None:
        for path in images:
            cause = "has no labels" if fatal else "has no labels, and is left out"
            remedy = "Add labels under the same name" if fatal else f"If it is an atlas, add {stem(path)}_seg.nii.gz"
            self._report(path, cause, f"{remedy}, or move it out of the library", fatal, stem(path))
        for path in labels:
            remedy = "Add the scan under the same name, or move the labels out of the library"
            self._report(path, "has no scan, and is left out", remedy, False, stem(path))

    def _report(self, path: Path, cause: str, remedy: str, fatal: bool = False, atlas: str = "") -> None:
        self.problems.append(Problem(str(path), cause, remedy, fatal, composed(atlas)))


def _grouped(paths: Iterable[Path], key: Callable[[Path], object]) -> dict[object, list[Path]]:
    groups: dict[object, list[Path]] = {}
    for path in paths:
        groups.setdefault(key(path), []).append(path)
    return groups


def _scans_below(folder: Path, depth: int) -> list[Path]:
    found = [child for child in _children(folder) if is_image_file(child)]
    if is_dicom_folder(folder):
        found.append(folder)
    for child in _children(folder) if depth else ():
        if child.is_dir():
            found += _scans_below(child, depth - 1)
    return found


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
