"""Segmenting many targets: each on its own, so that one that fails or is already done costs the others nothing."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import SimpleITK as sitk

from atlasfusion.cluster import ClusterPool
from atlasfusion.errors import InputError
from atlasfusion.evaluation.overlay import overlay_picture, png_bytes
from atlasfusion.failures import explain
from atlasfusion.grid import Grid
from atlasfusion.io import records
from atlasfusion.io.atomic import atomic_path, check_output, write_text
from atlasfusion.io.formats import extension
from atlasfusion.io.images import read_image
from atlasfusion.io.labelmaps import place_on, read_labels
from atlasfusion.parallel import LocalPool, Pool
from atlasfusion.progress import Event, Listener, Progress
from atlasfusion.registration.cache import digest
from atlasfusion.result import Result
from atlasfusion.workflows.plan import Plan
from atlasfusion.workflows.segment import segment_target
from atlasfusion.workflows.summary import THUMBNAIL_PIXELS, Outcome, thumbnail_of

_KEY = "made_from"  # In a result's record: a hash of everything that decides its voxels.
_STAGE = "Segmenting targets"
_REPEATS_SHOWN = 3  # Of a warning that many targets share. The summary has them all.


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


def segment_cohort(members: Sequence[Member], plan: Plan, pool: Pool, progress: Progress) -> list[Outcome]:
    """A cluster takes whole targets, fusion included. One machine takes them in turn, and shares out their atlases."""
    for warning in plan.warnings:
        progress.warn(warning)
    for folder in {thumbnail_of(member.output).parent for member in members}:
        folder.mkdir(parents=True, exist_ok=True)
    task = partial(segment_member, plan, _plan_key(plan))
    relay = _Relay(progress)
    results: Iterator[Outcome]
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
) -> Outcome:
    try:
        return _segment_member(plan, plan_key, member, pool or LocalPool(1), Progress(listener))
    except CancelledError:
        raise
    except Exception as error:
        return _failed(member, error)


def _failed(member: Member, error: Exception) -> Outcome:
    message, exit_code = explain(error)
    return Outcome(member.name, member.target, member.output, "failed", message, exit_code)


def _segment_member(plan: Plan, plan_key: str, member: Member, pool: Pool, progress: Progress) -> Outcome:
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
    return Outcome.of(member.name, member.target, member.output, result, reference, skipped)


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
        labels, record = read_labels(member.output), records.read_record(member.output)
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
        write_text(records.sidecar(member.output), records.encode({}, {}))
    result.save(member.output)
