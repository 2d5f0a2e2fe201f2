"""A job's temporary folder: nodes go into it as files, and the engine's command line runs on them."""

import csv
import json
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import slicer
from atlasfusion.failures import EXIT_BAD_INPUT
from atlasfusion.leftovers import private_name, sweep_partials
from slicer.i18n import tr as _

from atlasfusion.errors import InputError, RunError
from atlasfusion.progress import Event
from MultiAtlasFusionLib import export
from MultiAtlasFusionLib.child import runModule
from MultiAtlasFusionLib.elastix import elastixVariables
from MultiAtlasFusionLib.extras import extrasFolder
from MultiAtlasFusionLib.failures import engineError, jobError
from MultiAtlasFusionLib.job import Steps, logEvent, progressEvent
from MultiAtlasFusionLib.request import Atlases, Node, atlasNames

MODULE_FOLDER = Path(__file__).parents[1]

_GRACE_SECONDS = 1.7  # The engine gives itself 1.5 s to stop.


def inWorkspace(work: Callable[["Workspace"], Steps]) -> Steps:
    """Do `work` in a folder that goes when it ends, as it holds copies of scans."""
    folder = Path(slicer.app.temporaryPath).resolve() / private_name()
    sweep_partials(folder.parent)  # What a crashed Slicer left.
    try:
        folder.mkdir(0o700)
        return (yield from work(Workspace(folder)))
    except Exception as error:
        if (better := jobError(error, folder)) is error:
            raise
        raise better from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class Workspace:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._nameOfFile: dict[str, str] = {}

    def scan(self, node: Node) -> Path:
        return self._write(node, ".nrrd", export.writeScan)

    def labels(self, node: Node) -> Path:
        return self._write(node, ".seg.nrrd", export.writeLabels)

    def region(self, roi: Node) -> Path:
        return self._write(roi, ".nrrd", export.writeRegion)

    def library(self, atlases: Atlases, refused: dict[str, InputError] | None = None) -> Steps:
        """The path of the library; pairs of nodes become files and a list of them.

        A pair that cannot be written raises its error, or with `refused` is entered there and left out.
        """
        if isinstance(atlases, Path):
            return atlases
        rows = []
        for done, (name, (scan, labels)) in enumerate(zip(atlasNames(atlases), atlases, strict=True)):
            yield progressEvent(_("Preparing"), name, done, len(atlases))
            yield None
            try:
                rows.append([self.scan(scan).name, self.labels(labels).name, name])
            except InputError as error:
                if refused is None:
                    raise
                refused[name] = error
        path = self.folder / "atlases.csv"
        with path.open("w", newline="", encoding="utf-8") as table:
            csv.writer(table).writerows([["image", "labels", "name"], *rows])
        self._nameOfFile[path.name] = _("The atlases in the scene")
        return path

    def engine(self, *arguments: object) -> Steps:
        """Run an `atlasfusion` command, and return its result."""
        errors: list[str] = []
        traceback: list[str] = []

        def toEvent(line: str) -> Event | None:
            event = self._parse(line)
            if not isinstance(event, dict) or "event" not in event:
                if not traceback and not line.startswith("Traceback"):
                    return logEvent(line)
                traceback.append(line)
                return None
            if event["event"] == "error":
                errors.append(event["message"])
                return logEvent(event["message"])
            return event

        searchPath = os.pathsep.join(filter(None, [str(MODULE_FOLDER), os.environ.get("PYTHONPATH")]))
        exitCode, output = yield from runModule(
            ["atlasfusion", *arguments, "--json", "--debug", "--watch-stdin"],
            self.folder,
            toEvent,
            # Slicer's launcher puts its own packages ahead of PYTHONPATH; only the working directory comes earlier.
            directory=extrasFolder() if extrasFolder().is_dir() else MODULE_FOLDER,
            variables={"PYTHONPATH": searchPath, **elastixVariables()},
            graceSeconds=_GRACE_SECONDS,
        )
        if traceback and exitCode != EXIT_BAD_INPUT:
            yield logEvent("\n".join(traceback))
        # `check` and a batch print their result even when they exit with a failure.
        for line in reversed(output.splitlines()):
            if isinstance(result := self._parse(line), dict):
                return result
        if errors:
            raise engineError("\n".join(errors), exitCode)
        cause = _("it ended unexpectedly, with exit code {code}").format(code=exitCode)
        raise RunError(_("The engine"), cause, _("See the log. If memory ran out, lower Jobs or set a region"))

    def _write(self, node: Node, extension: str, write: Callable[[Node, Path], None]) -> Path:
        # A node's name may be anything, so it stays out of the path.
        path = self.folder / f"node-{len(self._nameOfFile):04d}{extension}"
        write(node, path)
        self._nameOfFile[path.name] = node.GetName()
        return path

    def _parse(self, line: str) -> Any:
        """A JSON line, with the nodes' names in place of their files, which the user has never seen."""
        folder = re.escape(json.dumps(str(self.folder) + os.sep)[1:-1])
        names = {file.partition(".")[0]: name for file, name in self._nameOfFile.items()}
        pattern = rf"(?:{folder})?(node-\d{{4}})(?:\.seg)?(?:\.nrrd)?|{folder}(atlases)\.csv"
        line = re.sub(pattern, lambda found: json.dumps(names.get(found[1] or found[2], found[0]))[1:-1], line)
        try:
            return json.loads(line)
        except ValueError:
            return None
