"""What training found out about a library, and how that segments a new scan.

A model as one file: a zip archive of `.npy` arrays and a JSON header, which `numpy.load` opens too.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from atlasfusion import __version__
from atlasfusion.errors import InputError, listing
from atlasfusion.fusion.run import Fused
from atlasfusion.fusion.table import METHODS, resolve
from atlasfusion.io.atomic import atomic_path
from atlasfusion.library.library import Library, model_folders, model_paths
from atlasfusion.registration.registered import RegisteredLibrary
from atlasfusion.runtime.filesystem import user_models_folder
from atlasfusion.runtime.temporary import sweep_partials
from atlasfusion.training.common_space import CommonSpace
from atlasfusion.training.correction import Corrector, Perceptron
from atlasfusion.training.cross_validation import FOLDS
from atlasfusion.training.dice_estimate import SIGNS, DiceEstimator, signs
from atlasfusion.training.features import FeatureMaps, row_lengths
from atlasfusion.training.selection import CORRECTED, UNTRAINED, FusionCache, FusionConfig, MethodSelection

AUTO = "auto"
ESTIMATED = (AUTO, UNTRAINED.method, "majority")  # The methods that have an estimator of their own.
FORMAT_VERSION = 1
_HEADER = "model.json"
_LARGEST_BYTES = 500e6
_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error)
_TRAIN_AGAIN = "Run atlasfusion train again"


@dataclass(frozen=True, eq=False)
class TrainedFusion:
    """A selection, and the corrector that it may call for."""

    selection: MethodSelection
    corrector: Corrector | None

    def fuse(self, fusion_cache: FusionCache, steps: np.ndarray, lengths: np.ndarray, labels: Sequence[int]) -> Fused:
        """`steps` and `lengths` are as in `FeatureMaps.of`."""

        def fuse(fusion: FusionConfig) -> Fused:
            if fusion == CORRECTED and fusion not in fusion_cache.done:
                assert self.corrector is not None
                evidence, plain = FeatureMaps.of(fusion_cache, labels, steps, lengths), fusion_cache(UNTRAINED)
                corrected = self.corrector.correct(evidence, labels, plain.labels, fusion_cache.jobs)
                fusion_cache.done[fusion] = Fused(*corrected, plain.details)
            return fusion_cache(fusion)

        return self.selection.apply(fuse, labels)


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """`atlases` gives the name of each fingerprint that it was trained on.

    `final` is for new scans. Each of `folds` was fitted without one fold's atlases, so that it can be tested on them.
    """

    atlases: Mapping[str, str]
    labels: Sequence[int]
    space: CommonSpace
    final: TrainedFusion
    folds: Sequence[TrainedFusion]
    estimators: Mapping[str, DiceEstimator]
    fingerprint: str = ""

    def assess(
        self, registered: RegisteredLibrary, fused: Fused, method: str
    ) -> tuple[dict[int, float], dict[int, str]]:
        """The estimated Dice of the structures, and why some are doubtful. Most methods borrow an estimator."""
        if method not in self.estimators:
            method = ESTIMATED[1] if METHODS[method].needs_images else ESTIMATED[2]
        table = signs(registered, fused.labels, self.labels, fused.posteriors if method == AUTO else None)
        estimator = self.estimators[method]
        estimates = zip(self.labels, estimator.estimate(table).tolist(), strict=True)
        doubts = zip(self.labels, estimator.doubts(table), strict=True)
        poor = "all atlases match the scan poorly" if registered.poor else ""
        return (
            {label: round(dice, 3) for label, dice in estimates if dice >= 0},
            {label: poor or reason for label, reason in doubts if poor or reason},
        )


def find_model(library: Library) -> tuple[TrainedModel | None, list[str]]:
    """The model of just these atlases, or the warnings that say why there is none any more."""
    if not any(_stored(library)):
        return None, []
    warnings = []
    for path in filter(Path.is_file, model_paths(library, "model")):
        try:
            model = load(path)
            if model.labels != sorted(library.structures):
                raise InputError(path, "this model is damaged", _TRAIN_AGAIN)
            return model, []
        except InputError as error:
            warnings.append(f"{error} Until then the untrained defaults are used.")
    return None, warnings or _changes(library)


def _stored(library: Library) -> Iterator[Path]:
    for folder in model_folders(library):
        try:
            yield from sorted(folder.glob("model-*.npz"))
        except OSError:
            continue


def _changes(library: Library) -> list[str]:
    """How the library differs from the nearest one that was trained."""
    now = {atlas.fingerprint: atlas.name for atlas in library.atlases}
    nearest: dict[str, str] = {}
    most = 0
    for path in _stored(library):
        try:
            with zipfile.ZipFile(path) as archive:
                then = {str(key): str(name) for key, name in dict(_header(archive)["atlases"]).items()}
        except _DAMAGE:
            continue
        same_names = set(then.values()) & set(now.values()) if path.parent != user_models_folder() else ()
        if (shared := len(then.keys() & now.keys()) + len(same_names)) > most:
            nearest, most = then, shared
    if not nearest:
        return []
    new, gone = ({name for key, name in a.items() if key not in b} for a, b in ((now, nearest), (nearest, now)))
    kinds = {"changed": new & gone, "added": new - gone, "removed": gone - new}
    what = "; ".join(f"{kind}: {listing(sorted(names))}" for kind, names in kinds.items() if names) or "copies differ"
    return [
        f"The library has changed since it was trained ({what}), so the untrained defaults are used. {_TRAIN_AGAIN}."
    ]


def save(model: TrainedModel, path: Path) -> None:
    """The same model gives the same bytes."""
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def name_of(array: np.ndarray) -> str:
        return arrays.setdefault(id(array), (f"{len(arrays)}.npy", array))[0]

    header = json.dumps(_describe(model), default=name_of, indent=1)
    sweep_partials(path.parent)
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header, zipfile.ZIP_DEFLATED)
        for name, array in arrays.values():
            content = io.BytesIO()
            np.lib.format.write_array(content, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(name), content.getvalue(), zipfile.ZIP_DEFLATED)


def _describe(model: TrainedModel) -> dict[str, Any]:
    def plain(record: Any) -> dict[str, Any]:
        return {field.name: getattr(record, field.name) for field in fields(record)}

    def segmenter(one: TrainedFusion) -> dict[str, Any]:
        return {
            "atlases": one.selection.atlases,
            "general": plain(one.selection.general),
            "special": {label: plain(fusion) for label, fusion in one.selection.by_structure.items()},
            "stages": one.corrector and [[net.layers for net in stage] for stage in plain(one.corrector).values()],
        }

    return {
        "format_version": FORMAT_VERSION,
        "written_by": f"atlasfusion {__version__}",
        "atlases": dict(sorted(model.atlases.items())),
        "labels": list(model.labels),
        "space": plain(model.space),
        "final": segmenter(model.final),
        "folds": [segmenter(fold) for fold in model.folds],
        "estimators": {method: plain(estimator) for method, estimator in model.estimators.items()},
    }


def load(path: Path) -> TrainedModel:
    try:
        content = path.read_bytes()
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = _header(archive)
            if (version := header["format_version"]) == FORMAT_VERSION:
                return _Reader(archive).model(header, hashlib.sha256(content).hexdigest()[:16])
            is_newer = version > FORMAT_VERSION
    except (*_DAMAGE, AttributeError, OverflowError):
        is_newer = False
    if is_newer:
        cause = f"this model has format {version}, and this release reads up to {FORMAT_VERSION}"
        raise InputError(path, cause, "Update MultiAtlasFusion, or run atlasfusion train again")
    raise InputError(path, "this model is damaged", _TRAIN_AGAIN)


def _header(archive: zipfile.ZipFile) -> Any:
    _require(sum(member.file_size for member in archive.infolist()) < _LARGEST_BYTES)
    return json.loads(archive.read(_HEADER))


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


class _Reader:
    """Checks all that it reads, so that a bad file fails here and not in the middle of a run."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def model(self, header: Mapping[str, Any], fingerprint: str) -> TrainedModel:
        labels = [int(label) for label in header["labels"]]
        _require(labels and labels == sorted(set(labels)) and len(header["folds"]) == FOLDS)
        return TrainedModel(
            dict(header["atlases"]),
            labels,
            self.space(header["space"]),
            self.segmenter(header["final"], labels),
            [self.segmenter(fold, labels) for fold in header["folds"]],
            {method: self.estimator(header["estimators"][method], len(labels)) for method in ESTIMATED},
            fingerprint,
        )

    def array(self, name: str, *shape: int | None, gaps: bool = False) -> np.ndarray:
        content = io.BytesIO(self.archive.read(name))
        np.lib.format.read_magic(content)
        sizes, by_column, kind = np.lib.format.read_array_header_1_0(content)
        _require(kind.kind == "f" and all(size in (own, None) for own, size in zip(sizes, shape, strict=True)))
        array = np.frombuffer(content.read(), kind).reshape(sizes, order="F" if by_column else "C")
        _require((np.isfinite(array) | (gaps & np.isnan(array))).all())
        return array

    def space(self, stored: Mapping[str, Any]) -> CommonSpace:
        affines = {key: self.array(name, 4, 4) for key, name in stored["affines"].items()}
        steps, millimetres = self.array(stored["steps"], 3, 3), float(stored["sketch_mm"])
        _require(all(np.linalg.det(matrix) for matrix in (steps, *affines.values())) and 0 < millimetres < np.inf)
        sketches = {key: self.array(name, None, 4) for key, name in stored["sketches"].items()}
        return CommonSpace(affines, steps, float(stored["good_similarity"]), sketches, millimetres)

    def segmenter(self, stored: Mapping[str, Any], labels: list[int]) -> TrainedFusion:
        def fusion(one: Mapping[str, Any]) -> FusionConfig:
            if one["method"] == CORRECTED.method:
                _require(stored["stages"] and all(stored["stages"]))
                return CORRECTED
            _require(METHODS[one["method"]].has_posteriors and not METHODS[one["method"]].needs_registration)
            resolve(one["method"], dict(one["changes"]))
            return FusionConfig(one["method"]).with_settings(**dict(one["changes"]))

        special = {int(label): fusion(one) for label, one in stored["special"].items()}
        selection = MethodSelection(int(stored["atlases"]), fusion(stored["general"]), special)
        _require(selection.atlases > 0 and set(special) <= set(labels))
        if not stored["stages"]:
            return TrainedFusion(selection, None)
        stages = zip(stored["stages"], row_lengths(len(labels)), strict=True)
        return TrainedFusion(
            selection, Corrector(*([self.network(one, inputs) for one in stage] for stage, inputs in stages))
        )

    def network(self, names: list[str], inputs: int) -> Perceptron:
        layers = []
        for name in names:
            layers.append(self.array(name, inputs + 1, None))
            inputs = layers[-1].shape[1]
        _require(layers and inputs)
        return Perceptron(layers)

    def estimator(self, stored: Mapping[str, str], count: int) -> DiceEstimator:
        usual, worst = (self.array(stored[key], count, SIGNS, gaps=True) for key in ("usual_signs", "worst_signs"))
        return DiceEstimator(
            self.array(stored["usual_dice"], count, gaps=True), usual, worst, self.array(stored["weights"], SIGNS)
        )
