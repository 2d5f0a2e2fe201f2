"""The panel's state, in the module's parameter node, so that it is saved with the scene."""

import json
from dataclasses import dataclass
from typing import Any

import slicer
from slicer.i18n import tr as _

from MultiAtlasFusionLib.request import FORMAT_VERSION, Node, refer, requireKnownFormat


class _Value:
    """A parameter that holds JSON."""

    def __init__(self, default: Any) -> None:
        self._default = json.dumps(default)

    def __set_name__(self, _owner: type, name: str) -> None:
        self._name = name

    def __get__(self, settings: "Settings", _owner: type) -> Any:
        return json.loads(settings.node.GetParameter(self._name) or self._default)

    def __set__(self, settings: "Settings", value: Any) -> None:
        with slicer.util.NodeModify(settings.node):
            settings.node.SetParameter("version", str(FORMAT_VERSION))
            settings.node.SetParameter(self._name, json.dumps(value))


class _Reference:
    def __set_name__(self, _owner: type, name: str) -> None:
        self._role = name

    def __get__(self, settings: "Settings", _owner: type) -> Node:
        return settings.node.GetNodeReference(self._role)

    def __set__(self, settings: "Settings", node: Node) -> None:
        refer(settings.node, self._role, node)


@dataclass(frozen=True)
class Pair:
    """An atlas in the scene. A node that was deleted is None."""

    scan: Node
    labels: Node
    used: bool = True

    @property
    def isComplete(self) -> bool:
        return self.scan is not None and self.labels is not None


class Settings:
    """Saved scenes hold these attributes' names."""

    target = _Reference()
    reference = _Reference()
    region = _Reference()
    result = _Reference()
    comparison = _Reference()
    evaluated = _Reference()
    truth = _Reference()
    fromScene = _Value(False)
    library = _Value("")
    excluded = _Value([])
    pairsUsed = _Value([])
    method = _Value("auto")
    parameters = _Value({})  # By method, and only those that the user has changed.
    registration = _Value("default")
    best = _Value(0)
    jobs = _Value(0)
    names = _Value("")
    trustImageGeometry = _Value(False)
    compared = _Value(["joint", "majority"])
    groups = _Value("")
    batchTargets = _Value("")
    batchOutput = _Value("")

    def __init__(self, node: Node) -> None:
        self.node = node

    def requireKnownFormat(self) -> None:
        requireKnownFormat(int(self.node.GetParameter("version") or 0), _("This scene's settings"))

    def useTarget(self, target: Node) -> None:
        """The reference and the region are out of sight, and would be applied to the next patient unnoticed."""
        with slicer.util.NodeModify(self.node):
            if self.target is not None and target is not self.target:
                self.reference = self.region = None
            self.target = target

    def useLibrary(self, path: str) -> None:
        """What was said about another library does not hold for this one."""
        with slicer.util.NodeModify(self.node):
            if path != self.library:
                self.excluded, self.names, self.groups = [], "", ""
            self.library, self.fromScene = path, False

    @property
    def pairs(self) -> list[Pair]:
        # One role a node: in a list of references, a deleted node would shift the later ones into the wrong pair.
        node = self.node.GetNodeReference
        return [Pair(node(f"pairScan{n}"), node(f"pairLabels{n}"), used) for n, used in enumerate(self.pairsUsed)]

    @pairs.setter
    def pairs(self, pairs: list[Pair]) -> None:
        dropped = [Pair(None, None)] * (len(self.pairsUsed) - len(pairs))
        with slicer.util.NodeModify(self.node):
            for number, pair in enumerate(pairs + dropped):
                refer(self.node, f"pairScan{number}", pair.scan)
                refer(self.node, f"pairLabels{number}", pair.labels)
            self.pairsUsed = [pair.used for pair in pairs]

    def options(self) -> dict[str, Any]:
        """The keywords for the logic's methods, without the method's own parameters."""
        keywords = {name: getattr(self, name) for name in ("registration", "best", "jobs")}
        return keywords | self.libraryOptions() | {"exclude": [] if self.fromScene else self.excluded}

    def libraryOptions(self) -> dict[str, Any]:
        return {"names": self.names, "trustImageGeometry": self.trustImageGeometry}
