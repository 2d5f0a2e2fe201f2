"""The channels of a target: which files they are, and the one scan that they make."""

from collections.abc import Sequence
from pathlib import Path

import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.io.formats import stem
from atlasfusion.io.images import Source, read_image, subject_of
from atlasfusion.library.library import Library


def read_target(
    sources: Source | Sequence[Source], library: Library, name: str = "", warnings: list[str] | None = None
) -> sitk.Image:
    """A target as one scan of finite floats, on the grid of its first channel."""
    first, *further = sources if isinstance(sources, list | tuple) else [sources]
    if further:
        cause = f"is given with {len(further) + 1} channels, and the library has {len(library.channels)}"
        raise InputError(subject_of(first, name), cause, "Give one scan")
    return read_image(first, name)


def group_targets(paths: Sequence[Path], library: Library) -> dict[str, tuple[Path, ...]]:
    """The files of each target of a cohort, by its name."""
    groups: dict[str, tuple[Path, ...]] = {}
    for path in paths:
        if groups.setdefault(stem(path), (path,)) != (path,):
            raise InputError(path, f"has the same name as {groups[stem(path)][0]}", "Rename one of them")
    return groups
