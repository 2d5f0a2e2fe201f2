"""Segmenting many targets: each on its own, so that one that fails or is already done costs the others nothing.

Finding the targets of a cohort, naming them, and matching other files to them by name.
"""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import SimpleITK as sitk

from atlasfusion.errors import InputError, listing
from atlasfusion.evaluation.cohort_report import THUMBNAIL_PIXELS, TargetOutcome, thumbnail_of
from atlasfusion.evaluation.figures import overlay_picture, png_bytes
from atlasfusion.grid import Grid
from atlasfusion.io import provenance
from atlasfusion.io.atomic import atomic_path, check_output, write_text
from atlasfusion.io.dicom import is_dicom_folder
from atlasfusion.io.formats import extension, is_hidden, stem
from atlasfusion.io.images import read_image
from atlasfusion.io.label_maps import place_on
from atlasfusion.io.labels import read_labels
from atlasfusion.library.layouts import list_scans
from atlasfusion.progress import Event, Listener, Progress
from atlasfusion.registration.cache import digest
from atlasfusion.result import Result
from atlasfusion.runtime.cluster import ClusterPool
from atlasfusion.runtime.failures import explain
from atlasfusion.runtime.threads import LocalPool, Pool
from atlasfusion.workflows.segment import Plan, segment_target

_KEY = "made_from"  # In a result's record: a hash of everything that decides its voxels.
_STAGE = "Segmenting targets"
_REPEATS_SHOWN = 3  # Of a warning that many targets share. The summary has them all.
_ROLE_SUFFIX = re.compile(r"[_. -](0000|img|image|seg|segmentation|labels?|mask|roi|gt|manual|ref|reference)$")


@dataclass(frozen=True)
class Member:
    """One target and its files. `save_maps` writes the files and folders in `maps`, which `maps_key` describes."""

    name: str
    target: Path
    output: Path
    reference: Path | None = None
    region: Path | None = None
    export: Path | None = None
    maps: tuple[Path, ...] = ()
    maps_key: str = ""
    save_maps: Callable[[Result], None] | None = None

    @property
    def written(self) -> tuple[Path, ...]:
        return self.output, thumbnail_of(self.output), *self.maps


def segment_cohort(members: Sequence[Member], plan: Plan, pool: Pool, progress: Progress) -> list[TargetOutcome]:
    """A cluster takes whole targets, fusion included. One machine takes them in turn, and shares out their atlases."""
    for warning in plan.warnings:
        progress.warn(warning)
    for folder in {thumbnail_of(member.output).parent for member in members}:
        folder.mkdir(parents=True, exist_ok=True)
    task = partial(segment_member, plan, _plan_key(plan))
    relay = _Relay(progress)
    results: Iterator[TargetOutcome]
    if isinstance(pool, ClusterPool):
        results = pool.map(task, members, if_lost=_failed)
    else:
        results = (task(member, pool, relay.show_step) for member in members)
    outcomes, seen = [], Counter[str]()
    for outcome in Progress(relay.show_target).track(_STAGE, results, [member.name for member in members]):
        outcomes.append(outcome)
        if outcome.status == "failed":
            progress.warn(f"{outcome.name} failed. {outcome.message}")
        for warning in outcome.warnings if outcome.status == "done" else ():
            seen[warning] += 1
            if seen[warning] <= _REPEATS_SHOWN and warning not in plan.warnings:
                progress.warn(f"{outcome.name}: {warning}")
    return outcomes


class _Relay:
    """Shows a target's stages within the cohort's one count and time left."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._latest: Event = {}

    def show_target(self, event: Event) -> None:
        self._latest = event
        self._show(event["item"])

    def show_step(self, event: Event) -> None:
        if event["event"] == "progress":
            self._show(f"{self._latest['item']}: {event['stage']}")

    def _show(self, item: str) -> None:
        self._progress.report(_STAGE, item, *(self._latest[key] for key in ("done", "total", "seconds_left")))


def segment_member(
    plan: Plan, plan_key: str, member: Member, pool: Pool | None = None, listener: Listener | None = None
) -> TargetOutcome:
    try:
        return _segment_member(plan, plan_key, member, pool or LocalPool(1), Progress(listener))
    except CancelledError:
        raise
    except Exception as error:
        return _failed(member, error)


def _failed(member: Member, error: Exception) -> TargetOutcome:
    message, exit_code = explain(error)
    return TargetOutcome(member.name, member.target, member.output, "failed", message, exit_code)


def _segment_member(plan: Plan, plan_key: str, member: Member, pool: Pool, progress: Progress) -> TargetOutcome:
    thumbnail = thumbnail_of(member.output)
    if not thumbnail.parent.is_dir():
        raise InputError(member.output.parent, "is missing where the task ran", "Use a folder that all workers share")
    scan = read_image(member.target)
    reference = read_labels(member.reference) if member.reference else None
    region = read_image(member.region) if member.region else None
    key = digest(plan_key, _content_key(scan), _content_key(region), member.maps_key)

    result = _earlier_result(member, key, Grid.of(scan))
    skipped = result is not None
    if result is None:
        check_output(member.output)
        result = segment_target(member.target, plan, pool, progress, region=member.region, export=member.export)
        result.record[_KEY] = key
        _save(result, member)
    outline = reference.image if reference else None
    with atomic_path(thumbnail) as temporary:
        picture = overlay_picture(scan, result.labels, result.structures, outline, THUMBNAIL_PIXELS)
        temporary.write_bytes(png_bytes(picture))
    return TargetOutcome.of(member.name, member.target, member.output, result, reference, skipped)


def _plan_key(plan: Plan) -> str:
    atlases = [(atlas.name, atlas.fingerprint) for atlas in plan.library.atlases]
    fusion = plan.method, sorted(plan.settings), plan.untrained_fusion()
    return digest(atlases, plan.library.structures, fusion, plan.preset, plan.best, plan.model_fingerprint)


def _content_key(image: sitk.Image | None) -> str:
    return "" if image is None else digest(sitk.GetArrayViewFromImage(image), Grid.of(image).matrix)


def _earlier_result(member: Member, key: str, grid: Grid) -> Result | None:
    """The result on disk, if it is whole and was made from the same content and settings."""
    if not member.output.exists():
        return None
    try:
        labels, record = read_labels(member.output), provenance.read_record(member.output)
    except InputError:
        return None
    if record is None:
        cause = "was saved by another program, perhaps with corrections, so it is left as it is"
        raise InputError(member.output, cause, "Move it away, or choose another output folder")
    if record.get(_KEY) != key or not all(path.exists() for path in member.maps):
        return None
    return Result(place_on(labels.image, grid), labels.structures, record, record["warnings"])


def _save(result: Result, member: Member) -> None:
    """The record lands last, so that a run that is killed in between leaves nothing that counts as done."""
    if member.save_maps:
        member.save_maps(result)
    if not extension(member.output).endswith(".nrrd"):
        write_text(provenance.sidecar(member.output), provenance.encode({}, {}))
    result.save(member.output)


def is_folder_of_scans(path: Path) -> bool:
    return path.is_dir() and not is_dicom_folder(path)


def find_targets(paths: Sequence[Path], progress: Progress) -> dict[str, Path]:
    """The scans among `paths` and directly in those that are folders, each once, by a name fit for its result."""
    found = [scan for path in paths for scan in (_scans_in(path, progress) if is_folder_of_scans(path) else [path])]
    # Links keep the names that the user gave them, so paths are made plain without being resolved.
    distinct = {Path(os.path.normpath(scan.absolute())): scan for scan in found}
    return dict(zip(_distinct_names(list(distinct)), distinct.values(), strict=True))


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
