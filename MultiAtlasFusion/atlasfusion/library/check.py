"""Every problem of a library at once: the checks of each run, and those that need the scans' voxels."""

import hashlib
from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError, Problem, fatal_problem
from atlasfusion.io.formats import FilePath
from atlasfusion.io.images import read_image, subject_of
from atlasfusion.library.library import Atlas, Library, LibrarySource, survey
from atlasfusion.progress import Listener, Progress

_ODD_SCALE = 8  # Microns or metres taken for millimetres are off by far more; fields of view differ by less.


def check(
    library: LibrarySource,
    *,
    names: FilePath | None = None,
    exclude: Sequence[str] = (),
    trust_image_geometry: bool = False,
    progress: Listener | None = None,
) -> list[Problem]:
    """The problems of a folder, a CSV of pairs, or (image, labels) pairs, the fatal ones first.

    Each has a `file`, a `cause`, a `remedy`, the `atlas` it concerns, and is `fatal` if it would spoil a run.
    """
    surveyed = survey(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    return with_scan_problems(*surveyed, progress)


def with_scan_problems(library: Library, surveyed: list[Problem], progress: Listener | None) -> list[Problem]:
    problems = list(surveyed)
    seen: dict[bytes, str] = {}
    reports = (_read_scan(atlas, seen) for atlas in library.atlases)
    for found in Progress(progress).track("Reading the scans", reports, [atlas.name for atlas in library.atlases]):
        problems += found
    problems += _odd_scales(library.atlases)
    return sorted(problems, key=lambda problem: not problem.fatal)


def _warning(atlas: Atlas, cause: str, remedy: str) -> Problem:
    return Problem(subject_of(atlas.image, f"The scan of {atlas.name}"), cause, remedy, False, atlas.name)


def _read_scan(atlas: Atlas, seen: dict[bytes, str]) -> list[Problem]:
    try:
        values = sitk.GetArrayFromImage(read_image(atlas.image, f"The scan of {atlas.name}"))
    except InputError as error:
        return [fatal_problem(error, atlas.name)]
    if values.min() == values.max():
        return [_warning(atlas, "is blank, so it cannot be registered", "Export the scan again")]
    twin = seen.setdefault(hashlib.sha256(values.data).digest(), atlas.name)
    if twin != atlas.name:
        cause = f"has the same voxels as the scan of {twin}, so it votes twice and flatters validation"
        return [_warning(atlas, cause, "Keep one of the two")]
    return []


def _odd_scales(atlases: list[Atlas]) -> list[Problem]:
    extents = [float((atlas.grid.spacing * atlas.grid.shape).max()) for atlas in atlases]
    usual = sorted(extents)[len(extents) // 2] if extents else 0
    return [
        _warning(atlas, f"is {extent:.3g} mm wide, and most are about {usual:.3g} mm", "Check its voxel size and unit")
        for atlas, extent in zip(atlases, extents, strict=True)
        if abs(np.log(extent / usual)) > np.log(_ODD_SCALE)
    ]
