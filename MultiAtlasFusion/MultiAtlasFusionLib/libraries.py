"""Atlas libraries: checking, extending, training and validating one, and the synthetic sample library."""

import contextlib
import re
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import slicer
from slicer.i18n import tr as _

from atlasfusion.errors import InputError, Problem, fatal_problem
from atlasfusion.io.atomic import atomic_path, check_output
from atlasfusion.runtime.filesystem import is_forbidden_on_windows, is_same_file
from MultiAtlasFusionLib import views
from MultiAtlasFusionLib.files_to_nodes import addSegmentation, addVolume
from MultiAtlasFusionLib.job import Steps
from MultiAtlasFusionLib.run_engine import Workspace
from MultiAtlasFusionLib.settings import Atlases, Node, Options, Settings

_NOT_IN_FILE_NAMES = re.compile(r'[<>:"/\\|?*\x00-\x1f.]+')


def check(workspace: Workspace, atlases: Atlases, options: Options) -> Steps:
    """Return what `atlasfusion check` finds. A pair of nodes that cannot be written is one of the problems."""
    refused: dict[str, InputError] = {}
    library = yield from workspace.library(atlases, refused)
    found: dict[str, list] = {"atlases": [], "structures": [], "problems": []}
    if isinstance(atlases, Path) or len(refused) < len(atlases):
        found = yield from workspace.engine("check", library, *options.libraryArguments())
    found["problems"][:0] = [asdict(fatal_problem(error, name)) for name, error in refused.items()]
    return found


def train(workspace: Workspace, library: Path, options: Options) -> Steps:
    """Run `atlasfusion train`, and return its result."""
    return (yield from workspace.engine("train", library, *options.libraryArguments(), *options.jobArguments()))


def validate(
    workspace: Workspace, library: Path, output: Path, methods: Sequence[str], groups: Path | None, options: Options
) -> Steps:
    """Run `atlasfusion validate`, and return its result."""
    arguments = ["validate", library, "-o", output, *options.libraryArguments(), *options.jobArguments()]
    arguments += [f"--groups={groups}"] if groups else []
    arguments += ["--methods", *methods] if methods else []
    return (yield from workspace.engine(*arguments))


def addAtlas(workspace: Workspace, scan: Node, labels: Node, library: Path, name: str) -> Steps:
    """Save the pair in the library's own layout, and take it back unless the library then reads it as an atlas."""
    if library.is_file():
        raise InputError(library, _("this is a list of atlases, not a folder"), _("Choose a folder"))
    check_output(library, folder=True)
    sources = workspace.scan(scan), workspace.labels(labels)
    present = []
    if library.exists():
        with contextlib.suppress(InputError):  # A folder without atlases becomes a library now.
            present = (yield from workspace.engine("check", library))["atlases"]
    destinations = _freePlaces(library, present, name)
    created = {place for path in destinations for place in (path, *path.parents) if not place.exists()}
    try:
        for source, destination in zip(sources, destinations, strict=True):
            with atomic_path(destination) as temporary:
                shutil.copyfile(source, temporary)
        found = yield from workspace.engine("check", library)
        added = _requireSound(found, destinations, scan.GetName())
        created.clear()
    finally:
        for place in sorted(created, reverse=True):
            with contextlib.suppress(OSError):
                place.rmdir() if place.is_dir() else place.unlink()
    for problem in found["problems"]:
        if problem["atlas"] == added:
            yield {"event": "warning", "message": str(Problem(**problem))}
    return added


def _freePlaces(library: Path, present: list[dict[str, str]], name: str) -> tuple[Path, Path]:
    base = _NOT_IN_FILE_NAMES.sub("_", name).strip(" _")[:80] or "atlas"
    base += "_" if is_forbidden_on_windows(base) else ""
    taken = {atlas["name"].casefold() for atlas in present}
    name, number = base, 1
    while name.casefold() in taken or any(path.exists() for path in _places(library, present, name)):
        number += 1
        name = f"{base}-{number}"
    return _places(library, present, name)


def _places(library: Path, present: list[dict[str, str]], name: str) -> tuple[Path, Path]:
    """Where the scan and the labels of a new atlas go, judged by the first atlas."""
    scans, labels, channel = library / "images", library / "labels", ""
    if present:
        scans, labels = Path(present[0]["image"]).parent, Path(present[0]["labels"]).parent
        channel = "_0000" if "_0000." in Path(present[0]["image"]).name else ""
        areShared = scans != labels and labels.parent == library
        if not areShared and labels != library:  # A folder for each subject.
            scans = labels = library / name
    return scans / f"{name}{channel}.nrrd", labels / f"{name}.seg.nrrd"


def _requireSound(found: dict[str, Any], files: tuple[Path, Path], subject: str) -> str:
    """The name of the atlas that `files` have become."""
    added = next((atlas["name"] for atlas in found["atlases"] if is_same_file(files[0], Path(atlas["image"]))), None)
    for problem in found["problems"]:
        isOurs = problem["atlas"] == added if added else Path(problem["file"]) in files
        if isOurs and (problem["fatal"] or not added):
            raise InputError(subject, problem["cause"], problem["remedy"])
    if added is None:
        cause = _("the library's layout has no place for it")
        raise InputError(subject, cause, _("Choose an empty folder, or one with images and labels folders"))
    return added


_ATLAS_SEEDS = range(1, 7)
_TARGET_SEEDS = (20, 21)


class Sample(NamedTuple):
    """Nodes of a scan and its true labels; a library folder; and a folder of scans, for a batch."""

    target: Node
    reference: Node
    library: str
    targets: str


def sampleFolder() -> Path:
    """Where the synthetic cohort is kept."""
    return Path(slicer.app.cachePath) / "MultiAtlasFusion-sample"


def loadSample(settings: Settings) -> Sample:
    """Draw the synthetic cohort, load its first target, and choose both in `settings`."""
    from atlasfusion import synthetic
    from atlasfusion.io.labels import write_labels

    check_output(sampleFolder(), folder=True)
    library = synthetic.write_library(sampleFolder() / "atlases", _ATLAS_SEEDS)
    targets = synthetic.write_library(sampleFolder() / "targets", _TARGET_SEEDS) / "images"
    truth = sampleFolder() / "truth.seg.nrrd"
    write_labels(synthetic.make_subject(_TARGET_SEEDS[0])[1], truth, synthetic.STRUCTURES, None)

    target = addVolume(min(targets.glob("*.nrrd")), _("Synthetic scan"))
    reference = addSegmentation(truth, _("Synthetic truth"), target)
    reference.SetDisplayVisibility(False)
    views.showScan(target)
    with slicer.util.NodeModify(settings.node):
        settings.target, settings.reference, settings.region = target, reference, None
        settings.useLibrary(str(library))
    return Sample(target, reference, str(library), str(targets))
