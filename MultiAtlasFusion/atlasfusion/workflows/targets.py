"""Finding the targets of a cohort, naming them, and matching other files to them by name."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from atlasfusion.errors import InputError, listing
from atlasfusion.io.dicom import is_dicom_folder
from atlasfusion.io.formats import extension, is_hidden, stem
from atlasfusion.io.images import open_image
from atlasfusion.library.layouts import list_scans
from atlasfusion.library.library import Library
from atlasfusion.progress import Progress

_ROLE_SUFFIX = re.compile(r"[_. -](0000|img|image|seg|segmentation|labels?|mask|roi|gt|manual|ref|reference)$")


def find_targets(paths: Sequence[Path], library: Library, progress: Progress) -> dict[str, tuple[Path, ...]]:
    """The scans among `paths` and directly in those that are folders, each once, by a name fit for its result."""
    found = [scan for path in paths for scan in (_scans_in(path, progress) if _is_folder_of_scans(path) else [path])]
    # Links keep the names that the user gave them, so paths are made plain without being resolved.
    distinct = {Path(os.path.normpath(scan.absolute())): (scan,) for scan in found}
    return dict(zip(_distinct_names(list(distinct)), distinct.values(), strict=True))


def _is_folder_of_scans(path: Path) -> bool:
    return path.is_dir() and not is_dicom_folder(path)


def files_of(channels: Sequence[Path]) -> list[Path]:
    """Every file that a target is read from, such as the slices of a series."""
    return [file for channel in channels for file in (channel, *open_image(channel).files)]


def reference_of(path: Path | None, name: str) -> Path | None:
    """The reference of the only target."""
    return match_by_name(path, [name]).get(name)


def _scans_in(folder: Path, progress: Progress) -> list[Path]:
    listed = set(list_scans(folder))
    scans = sorted(path for path in listed if not extension(path).startswith(".seg."))
    others = sorted(path.name for path in folder.iterdir() if path.is_dir() and not (path in listed or is_hidden(path)))
    if not scans:
        remedy = f"Give the folder that holds them, such as {folder / others[0]}" if others else "Give another folder"
        raise InputError(folder, "holds no scan and no DICOM series", remedy)
    if others:
        progress.warn(f"{folder}: its folders without a DICOM series are not searched for targets ({listing(others)}).")
    return scans


def _distinct_names(paths: Sequence[Path]) -> list[str]:
    """Namesakes get what sets their paths apart: a/T1.nii and b/T1.nii become a_T1 and b_T1."""
    namesakes = defaultdict(list)
    for path in sorted(paths):
        namesakes[_folded(stem(path))].append(path)
    names = {group[0]: stem(group[0]) for group in namesakes.values() if len(group) == 1}
    taken = {_folded(name) for name in names.values()}
    for group in (group for group in namesakes.values() if len(group) > 1):
        shared = set.intersection(*(set(path.parent.parts) for path in group))
        one_format = len({extension(path) for path in group}) == 1
        for path in group:
            folders = [part for part in path.parent.parts[1:] if part not in shared]
            name = base = "_".join([*folders, stem(path) if one_format or folders else path.name.replace(".", "_")])
            number = 1
            while _folded(name) in taken:
                number += 1
                name = f"{base}_{number}"
            taken.add(_folded(name))
            names[path] = name
    return [names[path] for path in paths]


def _folded(name: str) -> str:
    """Equal for names that Windows or macOS take for one file."""
    return unicodedata.normalize("NFC", name).casefold()


def match_by_name(path: Path | None, names: Iterable[str]) -> Mapping[str, Path]:
    """For each name the file of that name in the folder `path`, where x_seg counts as x. A file serves all."""
    if path is None:
        return {}
    if not path.is_dir():
        return dict.fromkeys(names, path)
    exact, loose = defaultdict(list), defaultdict(list)
    for file in list_scans(path):
        exact[_folded(stem(file))].append(file)
        loose[_ROLE_SUFFIX.sub("", _folded(stem(file)))].append(file)
    matched = {}
    for name in names:
        files = exact.get(_folded(name)) or loose.get(_ROLE_SUFFIX.sub("", _folded(name)), [])
        if len(files) > 1:
            cause = f"has several files for the target {name} ({listing([file.name for file in files])})"
            raise InputError(path, cause, "Keep one of them")
        if files:
            matched[name] = files[0]
    if not matched:
        raise InputError(path, "has no file that is named like a target", "Give each file its target's name")
    return matched
