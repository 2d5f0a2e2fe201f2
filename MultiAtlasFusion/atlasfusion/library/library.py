"""An atlas library: finding its pairs, checking them, and giving their structures shared values.

Where trained data is kept: with its library, or in the user's own folder.
"""

import difflib
import hashlib
import os
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from atlasfusion.errors import InputError, Problem, fatal_problem, listing, raise_if_fatal
from atlasfusion.io.atomic import check_output
from atlasfusion.io.formats import MAX_ATLASES, MAX_STRUCTURES, FilePath, composed, stem
from atlasfusion.io.images import Source, subject_of
from atlasfusion.io.label_tables import read_label_table
from atlasfusion.library.atlas import Atlas
from atlasfusion.library.inspection import Inspected, inspect_pair
from atlasfusion.library.layouts import find_label_table, find_pairs
from atlasfusion.library.lists import AtlasSource, read_pair_list
from atlasfusion.library.matching import is_placeholder, match_structures
from atlasfusion.runtime.filesystem import user_models_folder
from atlasfusion.structures import Structure

__all__ = ["Atlas", "Library", "LibrarySource", "open_library", "survey"]


@dataclass(frozen=True, eq=False)
class Library:
    """`root` is the folder where trained data may be kept; None for a list of pairs that is not a file.

    A `partial` library had atlases excluded, so data trained on it must not replace that of the whole.
    """

    atlases: list[Atlas]
    structures: dict[int, Structure]
    root: Path | None
    warnings: list[str]
    partial: bool = False
    overlaps: dict[int, tuple[int, ...]] = field(default_factory=dict)
    channels: tuple[str, ...] = ("image",)

    @property
    def named_structures(self) -> dict[int, Structure]:
        """The user's structures, without the internal labels that stand for overlaps."""
        return {label: one for label, one in self.structures.items() if label not in self.overlaps}


LibrarySource = str | os.PathLike | Iterable[Sequence[Source]] | Library


def open_library(
    source: LibrarySource,
    *,
    names: FilePath | None = None,
    trust_image_geometry: bool = False,
    exclude: Collection[str] = (),
) -> Library:
    """Open a folder, a CSV of pairs, or (image, labels) pairs; raise one error with every fatal problem.

    `names` is a label table. `exclude` names atlases to leave out, sound or not.
    """
    if isinstance(source, Library) and names is None and not exclude:
        return source
    library, problems = survey(source, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    raise_if_fatal(problems, _subject(source))
    return library


def survey(
    source: LibrarySource,
    *,
    names: FilePath | None = None,
    trust_image_geometry: bool = False,
    exclude: Collection[str] = (),
) -> tuple[Library, list[Problem]]:
    """The usable part of a library, and its problems."""
    subject = _subject(source)
    path = Path(source).absolute() if isinstance(source, str | os.PathLike) else None
    root = path if path is None or os.path.isdir(path) else path.parent  # noqa: PTH112  Path's own one can raise.
    known: dict[int, Structure] = {}
    if isinstance(source, Library):
        root, known = source.root, source.structures
        trust_image_geometry |= any(atlas.takes_image_geometry for atlas in source.atlases)
    try:
        pairs, problems = _pairs(source, path)
        pairs, problems = _without(_named(pairs), problems, [exclude] if isinstance(exclude, str) else exclude)
    except InputError as error:
        return Library([], {}, root, []), [fatal_problem(error)]

    usable = [found for pair in pairs if (found := inspect_pair(pair, trust_image_geometry, problems))]
    if not usable and not any(problem.fatal for problem in problems):
        problems.append(_no_atlas(subject, problems))
    problems += _odd_dimensions(usable)
    known = _label_table(names, root, path, usable, problems) or known
    atlases, structures = _share_values(usable, known, subject, problems)
    atlases = [replace(one, untraced=frozenset(structures.keys() - one.values.values())) for one in atlases]
    problems += _missing_structures(atlases, structures, subject)
    warnings = [str(problem) for problem in problems if not problem.fatal]
    partial = bool(exclude) or (isinstance(source, Library) and source.partial)
    return Library(atlases, structures, root, warnings, partial), problems


def _subject(source: LibrarySource) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "The library"


def _pairs(source: LibrarySource, path: Path | None) -> tuple[list[AtlasSource], list[Problem]]:
    if isinstance(source, Library):
        return [AtlasSource(atlas.image, atlas.labels, atlas.name) for atlas in source.atlases], []
    if path is not None:
        try:
            return find_pairs(path) if path.is_dir() else read_pair_list(path)
        except OSError as error:
            cause = f"cannot be read ({error.strerror})"
            raise InputError(error.filename or path, cause, "Check its path and permissions") from error
    entries: list[Any] = list(source) if isinstance(source, Iterable) else [source]
    if not all(isinstance(entry, tuple | list) and len(entry) == 2 for entry in entries):
        raise InputError("The library", "is not a list of (image, labels) pairs", "Give such a list, or a folder")
    return [AtlasSource(_absolute(image), _absolute(labels)) for image, labels in entries], []


def _absolute(source: Source) -> Source:
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else source


def _named(pairs: list[AtlasSource]) -> list[AtlasSource]:
    """Names that differ, even to a file system that ignores letter case. Scans of one name go by their folders."""
    if len(pairs) > MAX_ATLASES:
        raise InputError("The library", f"has {len(pairs):,} atlases, and the limit is {MAX_ATLASES:,}", "Use fewer")
    stems = Counter(stem(pair.image) for pair in pairs if isinstance(pair.image, Path))
    taken: set[str] = set()
    named = []
    for number, pair in enumerate(pairs, 1):
        wanted = pair.name or f"atlas_{number}"
        if not pair.name and isinstance(pair.image, Path):
            wanted = (
                stem(pair.image) if stems[stem(pair.image)] == 1 else f"{pair.image.parent.name}_{stem(pair.image)}"
            )
        wanted = composed(wanted)
        name, copy = wanted, 1
        while name.casefold() in taken:
            copy += 1
            name = f"{wanted}_{copy}"
        taken.add(name.casefold())
        named.append(replace(pair, name=name))
    return named


def _without(
    pairs: list[AtlasSource], problems: list[Problem], exclude: Collection[str]
) -> tuple[list[AtlasSource], list[Problem]]:
    names = [pair.name for pair in pairs] + [problem.atlas for problem in problems if problem.atlas]
    excluded = {name if name in names else stem(name) for name in map(composed, exclude)}
    for name in sorted(excluded.difference(names)):
        nearest = difflib.get_close_matches(name, names) or names
        raise InputError(name, "is not an atlas of the library", f"Exclude one such as {listing(nearest, 3)}")
    return [one for one in pairs if one.name not in excluded], [one for one in problems if one.atlas not in excluded]


def _no_atlas(subject: str, problems: list[Problem]) -> Problem:
    unused = f" (left out: {listing([Path(problem.file).name for problem in problems], 3)})" if problems else ""
    remedy = "Put scans into images/ and their labels, under the same names, into labels/, or give a CSV of pairs"
    return Problem(subject, f"holds no atlas, that is, no scan with labels{unused}", remedy, True)


def _odd_dimensions(usable: list[Inspected]) -> list[Problem]:
    counts = Counter(one.grid.ndim for one in usable)
    usual = 3 if counts[3] >= counts[2] else 2
    cause, remedy = f"is {5 - usual}-D, and the other atlases are {usual}-D", "Move it out of the library"
    odd = [one.pair for one in usable if one.grid.ndim != usual]
    return [Problem(subject_of(pair.image, pair.name), cause, remedy, True, pair.name) for pair in odd]


def _label_table(
    names: FilePath | None,
    root: Path | None,
    path: Path | None,
    usable: list[Inspected],
    problems: list[Problem],
) -> dict[int, Structure]:
    unnamed = {value for one in usable for value, structure in one.legend.items() if is_placeholder(structure)}
    table = None
    try:
        if names is not None:
            table = read_label_table(names)
        elif root and path and unnamed:
            table = find_label_table(root, unnamed, problems, path)
    except InputError as error:
        problems.append(fatal_problem(error))
    if table is None:
        return {}
    problems += table.problems
    if lacking := sorted(unnamed - table.structures.keys()):
        problems.append(Problem(str(table.path), f"has no name for the labels {listing(lacking)}", "Add them", False))
    return table.structures


def _share_values(
    usable: list[Inspected], known: dict[int, Structure], subject: str, problems: list[Problem]
) -> tuple[list[Atlas], dict[int, Structure]]:
    mappings, structures = match_structures([one.named | one.legend for one in usable], known)
    mappings = [{value: shared[value] for value in one.legend} for one, shared in zip(usable, mappings, strict=True)]
    used = {value for mapping in mappings for value in mapping.values()}
    structures = {
        value: known.get(value, one) if is_placeholder(one) else one
        for value, one in structures.items()
        if value in used
    }
    if len(structures) > MAX_STRUCTURES:
        cause = f"has {len(structures):,} structures, and the limit is {MAX_STRUCTURES:,}"
        problems.append(Problem(subject, cause, "Give one structure the same value in every atlas", True))
    plain = [one.pair.name for one in usable if not one.named]
    if plain and not known and any(old != new for mapping in mappings for old, new in mapping.items()):
        cause = f"has segmentations that disagree on label values, and label maps without names ({listing(plain)})"
        problems.append(Problem(subject, cause, "Say what the label maps' values stand for, with --names", True))
    largest = max(structures, default=0)
    atlases = [
        Atlas(
            one.pair.name,
            one.pair.image,
            one.pair.labels,
            one.files,
            one.grid,
            values,
            largest,
            one.takes_image_geometry,
        )
        for one, values in zip(usable, mappings, strict=True)
    ]
    return atlases, structures


def _missing_structures(atlases: list[Atlas], structures: dict[int, Structure], subject: str) -> list[Problem]:
    """One warning for each set of atlases that lack the same structures."""
    present = [set(atlas.values.values()) for atlas in atlases]
    lacking: dict[tuple[str, ...], list[str]] = {}
    for value, structure in structures.items():
        if without := tuple(atlas.name for atlas, own in zip(atlases, present, strict=True) if value not in own):
            lacking.setdefault(without, []).append(f'"{structure.name}"')
    remedy = "Those atlases vote against it wherever they reach. Label it there, or check its name and value"
    causes = [
        f"has {listing(missing)} in only {len(atlases) - len(names)} of {len(atlases)} atlases, not in {listing(names)}"
        for names, missing in lacking.items()
    ]
    if rest := [name for missing in list(lacking.values())[10:] for name in missing]:
        causes[10:] = [f"has {listing(rest)} in only some atlases"]
    return [Problem(subject, cause, remedy, False) for cause in causes]


def model_folders(library: Library) -> list[Path]:
    return [*([library.root / ".atlasfusion"] if library.root else []), user_models_folder()]


def model_paths(library: Library, kind: str) -> list[Path]:
    """Named after the atlases' content, so that a library may move, and several may share a folder."""
    content = " ".join(sorted(atlas.fingerprint for atlas in library.atlases))
    name = f"{kind}-{hashlib.sha256(content.encode()).hexdigest()[:16]}.npz"
    return [folder / name for folder in model_folders(library)]


def writable_path(library: Library, kind: str) -> Path:
    """Beside the library, or in the user's own folder where that is read-only."""
    *beside, own = model_paths(library, kind)
    for path in beside:
        try:
            check_output(path)
        except InputError:
            continue
        return path
    check_output(own)
    return own
