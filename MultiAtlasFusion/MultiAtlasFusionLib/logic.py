"""The module's work, for the panel and for scripts."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from slicer.i18n import tr as _
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleLogic

from atlasfusion.errors import InputError
from atlasfusion.library.answers import store_answer
from atlasfusion.progress import Listener
from MultiAtlasFusionLib import dependencies, libraries, scan_files, segmenting, tables, views
from MultiAtlasFusionLib.job import Job, Steps
from MultiAtlasFusionLib.libraries import Sample, loadSample
from MultiAtlasFusionLib.run_engine import inWorkspace
from MultiAtlasFusionLib.settings import (
    AtlasesLike,
    Node,
    Options,
    Request,
    Settings,
    absolute,
    asAtlases,
    requireChannels,
    requireLabels,
    requireNode,
    requireScan,
)

PathLike = str | os.PathLike
OnProgress = Listener | None
OnFinished = Callable[[Job], None] | None


class MultiAtlasFusionLogic(ScriptedLoadableModuleLogic):
    """Nodes in, nodes out. Needs no panel and no main window.

    `atlases` is the path of a library, or a list of (volume, label map or segmentation) pairs.

    For a library with channels, a target or a scan is a list of volumes, in the library's order.

    `options` are `registration` (a preset's name, or the ID of one of SlicerElastix's), `best`, `jobs`, `exclude`
    (names of atlases), `names` (a label table), `trustImageGeometry`, and for pairs of nodes `answers` (a list of
    the arguments of `answerName` after the first). Other keywords are the method's parameters;
    they may also be given as the dictionary `parameters`.

    A long method blocks, and returns its result or raises `atlasfusion.InputError` or `atlasfusion.RunError`.
    Given `onFinished`, it returns a `Job` at once, and later calls `onFinished(job)`.
    `onProgress(event)` receives progress, warnings and log lines either way.

    A new node is shown in the views, unless `show` is false or the user has turned to another scan meanwhile.
    """

    def segment(
        self,
        target: Node,
        atlases: AtlasesLike,
        method: str = "auto",
        *,
        reference: Node = None,
        region: Node = None,
        output: Node = None,
        replaceEdits: bool = False,
        show: bool = True,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
        **options: Any,
    ) -> Any:
        """A segmentation node for the volume `target`. With a `reference`, its table has Dice and distances.

        `region` is a markups ROI, outside which nothing is segmented. `output` is a segmentation to reuse; one that
        holds edits is refused unless `replaceEdits` is true.
        """
        request = _request(target, atlases, Options.of(method, options), reference, region)
        reused = None if output is None else segmenting.requireOutput(output, request, reference, replaceEdits)
        return _run(segmenting.segment, (request, reference, reused, _mayShow(show)), onProgress, onFinished)

    def compareMethods(
        self,
        target: Node,
        atlases: AtlasesLike,
        methods: Sequence[str],
        *,
        reference: Node = None,
        region: Node = None,
        show: bool = True,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
        **options: Any,
    ) -> Any:
        """Register once and fuse with each method. The result has `segmentations` (by method), `table` and `chart`."""
        methods = _asList(methods)
        if not methods:
            raise InputError(_("The methods"), _("there are none"), _("Name at least one"))
        request = _request(target, atlases, Options.of(methods[0], options), reference, region)
        return _run(segmenting.compareMethods, (request, methods, reference, _mayShow(show)), onProgress, onFinished)

    def segmentFolder(
        self,
        targets: PathLike,
        atlases: AtlasesLike,
        output: PathLike,
        method: str = "auto",
        *,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
        **options: Any,
    ) -> Any:
        """Segment every scan of a folder into the folder `output`. The result says how each went, under "targets"."""
        if not absolute(targets).is_dir():
            raise InputError(targets, _("there is no such folder"), _("Choose a folder of scans"))
        atlases = asAtlases(atlases)
        arguments = absolute(targets), atlases, absolute(output), Options.of(method, options)
        return _run(segmenting.segmentFolder, arguments, onProgress, onFinished, isinstance(atlases, list))

    def evaluate(
        self, segmentation: Node, reference: Node, *, onProgress: OnProgress = None, onFinished: OnFinished = None
    ) -> Any:
        """A table node of Dice, distances and volumes. Structures are matched by terminology or name, else by value."""
        return _run(
            segmenting.evaluate, (requireLabels(segmentation), requireLabels(reference)), onProgress, onFinished
        )

    def tableOf(self, segmentation: Node) -> Node:
        """The table node of a result, or of its latest evaluation; None if it has none.

        Its volumes follow any correction. The Dice and distances of a corrected structure are NaN until `updateTable`.
        """
        return tables.currentTable(requireLabels(segmentation))

    def updateTable(self, segmentation: Node, *, onProgress: OnProgress = None, onFinished: OnFinished = None) -> Any:
        """Measure a corrected segmentation against its reference again, and return its table node."""
        return _run(segmenting.updateTable, (requireLabels(segmentation),), onProgress, onFinished)

    def isEdited(self, segmentation: Node) -> bool:
        """Whether a segmentation holds a person's work: it is a corrected result, or no result at all."""
        return segmenting.isEdited(requireLabels(segmentation))

    def showResult(self, segmentation: Node) -> None:
        """Show a segmentation over its scan, and hide the other results."""
        views.showResult(requireNode(segmentation, _("a result"), "vtkMRMLSegmentationNode"))

    def showOverlay(
        self,
        result: Node,
        kind: str,
        item: str | int | None = None,
        *,
        show: bool = True,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
    ) -> Any:
        """Show and return "uncertainty", "disagreement", the "posterior" of a structure, or a warped "atlas"."""
        return _run(segmenting.overlay, (requireLabels(result), kind, item, _mayShow(show)), onProgress, onFinished)

    def exportSegmentation(
        self,
        segmentation: Node,
        path: PathLike,
        kind: str,
        *,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
    ) -> Any:
        """Save a segmentation as "rtstruct" or "dicom-seg" on its scan's series, or as a folder of "masks".

        Returns the path. A file that is there already, and may be a person's work, is moved aside with a warning.
        """
        return _run(scan_files.export, (requireLabels(segmentation), absolute(path), kind), onProgress, onFinished)

    def checkScan(self, scan: Node, *, onProgress: OnProgress = None, onFinished: OnFinished = None) -> Any:
        """A sentence if Slicer has read the volume's geometry otherwise than its file states it; else an empty one."""
        return _run(scan_files.checkScan, (requireScan(scan),), onProgress, onFinished)

    def loadScan(self, path: PathLike, *, onProgress: OnProgress = None, onFinished: OnFinished = None) -> Any:
        """A new volume node from any file or DICOM folder that the command line reads, and placed as it is there."""
        return _run(scan_files.loadScan, (absolute(path),), onProgress, onFinished)

    def check(
        self, atlases: AtlasesLike, *, onProgress: OnProgress = None, onFinished: OnFinished = None, **options: Any
    ) -> Any:
        """A dictionary of the "atlases", their "structures" and their "problems"."""
        arguments = asAtlases(atlases), Options.ofLibrary(options)
        return _run(libraries.check, arguments, onProgress, onFinished)

    def answerName(self, library: PathLike, name: str, answer: str, other: str = "") -> str:
        """Record in a library that `name` is the "same as" or "different from" `other`, or one to "leave out".

        "absent" says that an atlas which lacks it truly has none. `check` lists the open questions under "proposals".
        Returns the path of the library's table of answers.
        """
        return str(store_answer(absolute(library), name, answer, other))

    def addToLibrary(
        self,
        scan: Node,
        labels: Node,
        library: PathLike,
        name: str | None = None,
        *,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
    ) -> Any:
        """Save a scan and its labels as a new atlas, and return its name. The folder may be new."""
        channels = requireChannels(scan)
        arguments = channels, requireLabels(labels), absolute(library), name or channels[0].GetName()
        return _run(libraries.addAtlas, arguments, onProgress, onFinished)

    def removeFromLibrary(
        self, library: PathLike, name: str, *, onProgress: OnProgress = None, onFinished: OnFinished = None
    ) -> Any:
        """Take an atlas out of a library folder without deleting a file; return the folder that now holds its files."""
        return _run(libraries.removeAtlas, (absolute(library), name), onProgress, onFinished, endsWithScene=False)

    def train(
        self, library: PathLike, *, onProgress: OnProgress = None, onFinished: OnFinished = None, **options: Any
    ) -> Any:
        """Tune a library on its own atlases, for the method "auto". The result has a "summary" in sentences."""
        arguments = absolute(library), Options.ofLibrary(options)
        return _run(libraries.train, arguments, onProgress, onFinished, endsWithScene=False)

    def validate(
        self,
        library: PathLike,
        output: PathLike,
        methods: Sequence[str] = (),
        *,
        groups: PathLike | None = None,
        onProgress: OnProgress = None,
        onFinished: OnFinished = None,
        **options: Any,
    ) -> Any:
        """Segment each atlas from the others. The result has the path of the "report" in `output`, and a "summary"."""
        paths = absolute(library), absolute(output)
        arguments = *paths, _asList(methods), absolute(groups) if groups else None, Options.ofLibrary(options)
        return _run(libraries.validate, arguments, onProgress, onFinished, endsWithScene=False)

    def loadSampleData(self) -> Sample:
        """Make the synthetic cohort, and fill in the panel with it."""
        return loadSample(Settings(self.getParameterNode()))

    def installExtras(
        self, wheels: PathLike | None = None, *, onProgress: OnProgress = None, onFinished: OnFinished = None
    ) -> Any:
        """Install the optional packages from the Python Package Index, or from a folder of `wheels`; return where."""
        source = absolute(wheels) if wheels else None
        return _run(
            lambda space: dependencies.installExtras(space.folder, source),
            (),
            onProgress,
            onFinished,
            endsWithScene=False,
        )


def _request(target: Node, atlases: AtlasesLike, options: Options, reference: Node, region: Node) -> Request:
    if reference is not None:
        requireLabels(reference)
    if region is not None:
        requireNode(region, _("a region"), "vtkMRMLMarkupsROINode")
    first, *further = requireChannels(target)
    return Request(first, asAtlases(atlases), options, region, further)


def _mayShow(show: bool) -> segmenting.MayShow:
    onDisplay = views.backgrounds()
    return lambda scan: show and not views.hasMovedOn(onDisplay, scan)


def _asList(methods: Sequence[str]) -> list[str]:
    return [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))


def _run(
    work: Callable[..., Steps],
    arguments: tuple,
    onProgress: OnProgress,
    onFinished: OnFinished,
    endsWithScene: bool = True,
) -> Any:
    job = Job(inWorkspace(lambda workspace: work(workspace, *arguments)), onProgress, onFinished, endsWithScene)
    return job if onFinished else job.wait()
