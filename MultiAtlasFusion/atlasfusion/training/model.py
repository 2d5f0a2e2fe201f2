"""What training keeps of a library, how that segments a new scan, and its file.

The file is a zip archive of `.npy` arrays and a JSON header, which `numpy.load` opens too. It holds no pickle.
Format 2 adds fusion with `adapt` and an estimator for it, and its scores are those of cleaned results.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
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
from atlasfusion.training.cross_validation import FOLDS, group_subjects
from atlasfusion.training.dice_estimate import PREDICTORS, DiceEstimator, measure_predictors
from atlasfusion.training.features import FeatureMaps, feature_counts
from atlasfusion.training.scoring import LabelSet
from atlasfusion.training.selection import (
    CORRECTED,
    JOINT,
    MAJORITY,
    UNTRAINED,
    FusionCache,
    FusionConfig,
    MethodSelection,
)

AUTO = "auto"
BASELINE = "untrained"  # What "auto" is without training.
ESTIMATED_METHODS = (AUTO, BASELINE, JOINT.method, MAJORITY.method)  # Each has an estimator of its own.
FORMAT_VERSION = 2
_HEADER = "model.json"
_LARGEST_BYTES = 500e6
_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error)
_TRAIN_AGAIN = "Run atlasfusion train again"
OF_FIRST_RELEASE = (
    "The library's model is from an earlier release. It is used, but it may do worse than today's untrained default. "
    "Running atlasfusion train brings it up to date."
)
TRAINED_ON_RESCANS = (
    "The library was trained as if several atlases of one person were different people, so its estimated Dice is too "
    f"high. {_TRAIN_AGAIN}."
)


@dataclass(frozen=True, eq=False)
class TrainedFusion:
    """The selected methods, and the corrector if one of them is the learned correction."""

    selection: MethodSelection
    corrector: Corrector | None

    def fuse(
        self, fusions: FusionCache, registered: RegisteredLibrary, space: CommonSpace, labels: Sequence[int]
    ) -> Fused:
        """The cleaned labels, and the posteriors, in the box of `registered`, whose atlases `fusions` holds."""

        def fuse(config: FusionConfig) -> Fused:
            if config == CORRECTED and config not in fusions.results:
                assert self.corrector is not None
                maps = FeatureMaps.of(fusions, labels, space.steps_in(registered), space.spacing)
                plain = fusions.fuse(JOINT)
                corrected = self.corrector.correct(maps, labels, plain.labels, fusions.jobs)
                fusions.results[config] = Fused(*corrected, plain.details)
            return fusions.fuse(config)

        return fusions.cleaned(self.selection.apply(fuse, labels))


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """All that training keeps.

    Attributes
    ----------
    atlases
        The name of each atlas that it was trained on, by fingerprint.
    final
        What segments a new scan.
    folds
        Each was fitted without one fold's subjects, so that it can be tested on them.
    estimators
        One for each of `ESTIMATED_METHODS`; in format 1 none for `BASELINE`.
    same_subject
        Pairs of fingerprints that training took for one subject. They decide which atlas lies in which fold.
    dice
        The mean Dice of "auto" on left-out atlases; None in a model of the first release.
    fingerprint, format_version
        Of the file that it was read from.
    """

    atlases: Mapping[str, str]
    label_set: LabelSet
    space: CommonSpace
    final: TrainedFusion
    folds: Sequence[TrainedFusion]
    estimators: Mapping[str, DiceEstimator]
    same_subject: Sequence[tuple[str, str]] = ()
    dice: float | None = None
    fingerprint: str = ""
    format_version: int = FORMAT_VERSION

    @property
    def labels(self) -> Sequence[int]:
        """The library's labels in ascending order."""
        return self.label_set.labels

    def has_folds_for(self, subjects: Mapping[str, str]) -> bool:
        """Whether training took for one subject all the fingerprints that `subjects` maps to one key."""
        own = {key: key for key in subjects} | dict(self.same_subject)
        return all(own[key] == own[subject] for key, subject in subjects.items())

    def assess(
        self, registered: RegisteredLibrary, fused: Fused, method: str
    ) -> tuple[dict[int, float], dict[int, str]]:
        """By label, the estimated Dice of the user's structures, and why some need review.

        A method without an estimator of its own takes that of the most similar one.
        """
        is_adapted = "fused_spacing" in fused.details
        if method == UNTRAINED.method and is_adapted and BASELINE in self.estimators:
            method = BASELINE
        elif method not in self.estimators:
            method = JOINT.method if METHODS[method].needs_images else MAJORITY.method
        posteriors = fused.posteriors if method == AUTO else None
        table = measure_predictors(registered, self.label_set, fused.labels, posteriors)
        estimator = self.estimators[method]
        estimates = zip(self.labels, estimator.estimate(table).tolist(), strict=True)
        reasons = zip(self.labels, estimator.review_reasons(table), strict=True)
        poor, internal = "all atlases match the scan poorly" if registered.poor else "", self.label_set.overlaps
        return (
            {label: round(dice, 3) for label, dice in estimates if dice >= 0},
            {label: poor or reason for label, reason in reasons if (poor or reason) and label not in internal},
        )


def find_model(library: Library) -> tuple[TrainedModel | None, list[str]]:
    """The model of just these atlases, if there is one, and warnings: why there is none any more, or what it lacks."""
    if not any(_stored(library)):
        return None, []
    warnings = []
    for path in filter(Path.is_file, model_paths(library, "model")):
        try:
            model = load(path)
            if model.labels != sorted(library.structures):
                raise InputError(path, "this model is damaged", _TRAIN_AGAIN)
        except InputError as error:
            warnings.append(f"{error} Until then the untrained defaults are used.")
        else:
            is_sound = model.has_folds_for(group_subjects(library.atlases))
            model = replace(_with_current_default(model), label_set=LabelSet.of(library))
            if not is_sound:
                return model, [TRAINED_ON_RESCANS]
            return model, [OF_FIRST_RELEASE] if model.format_version == 1 else []
    if not warnings and (outdated := library.outdated.get("model")):
        warnings = [f"{outdated} {_TRAIN_AGAIN}. Until then the untrained defaults are used."]
    return None, warnings or _changes(library)


def _with_current_default(model: TrainedModel) -> TrainedModel:
    """In format 1, plain joint fusion stands for the default: it was kept wherever nothing else was clearly better."""

    def current(one: TrainedFusion) -> TrainedFusion:
        is_default = one.selection.general == JOINT
        return replace(one, selection=replace(one.selection, general=UNTRAINED)) if is_default else one

    if model.format_version > 1:
        return model
    estimators = dict(model.estimators)
    if model.final.selection.general == JOINT:  # That of "auto" reads the posteriors, which adapting changes.
        estimators[AUTO] = estimators[JOINT.method]
    return replace(model, final=current(model.final), folds=list(map(current, model.folds)), estimators=estimators)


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
    most, took_masks_for_atlases = 0, False
    masks = sum(len(atlas.labels) if isinstance(atlas.labels, dict) else 1 for atlas in library.atlases)
    for path in _stored(library):
        try:
            with zipfile.ZipFile(path) as archive:
                header = _header(archive)
                then = {str(key): str(name) for key, name in dict(header["atlases"]).items()}
        except _DAMAGE:
            continue
        is_beside = path.parent != user_models_folder()
        if is_beside and header.get("format_version") == 1 and len(then) == masks > len(library.atlases):
            took_masks_for_atlases = True
        same_names = set(then.values()) & set(now.values()) if is_beside else ()
        if (shared := len(then.keys() & now.keys()) + len(same_names)) > most:
            nearest, most = then, shared
    if took_masks_for_atlases and not nearest.keys() & now.keys():
        cause = "the release that trained it took each mask for an atlas of its own, and not for one structure"
        return [f"The model is not used, because {cause}. {_TRAIN_AGAIN}. Until then the untrained defaults are used."]
    if not nearest:
        return []
    new, gone = ({name for key, name in a.items() if key not in b} for a, b in ((now, nearest), (nearest, now)))
    kinds = {"changed": new & gone, "added": new - gone, "removed": gone - new}
    what = "; ".join(f"{kind}: {listing(sorted(names))}" for kind, names in kinds.items() if names) or "copies differ"
    return [
        f"The library has changed since it was trained ({what}), so the untrained defaults are used. {_TRAIN_AGAIN}."
    ]


def save(model: TrainedModel, path: Path) -> None:
    """Write the model, whole or not at all. The same model gives the same bytes."""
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
    """The header, with arrays in place of their members' names. Its keys are the format's, and never change."""

    def config(one: FusionConfig) -> dict[str, Any]:
        return {"method": one.method, "changes": one.changes}

    def fusion(one: TrainedFusion) -> dict[str, Any]:
        stages = one.corrector and (one.corrector.first, one.corrector.second)
        return {
            "atlases": one.selection.atlases,
            "general": config(one.selection.general),
            "special": {label: config(own) for label, own in one.selection.by_structure.items()},
            "stages": stages and [[perceptron.layers for perceptron in stage] for stage in stages],
        }

    def estimator(one: DiceEstimator) -> dict[str, Any]:
        return {
            "usual_dice": one.usual_dice,
            "usual_signs": one.usual_predictors,
            "worst_signs": one.worst_predictors,
            "weights": one.weights,
        }

    space = model.space
    return {
        "format_version": model.format_version,
        "written_by": f"atlasfusion {__version__}",
        "atlases": dict(sorted(model.atlases.items())),
        "labels": list(model.labels),
        "space": {
            "affines": space.affines,
            "steps": space.steps,
            "good_similarity": space.good_similarity,
            "sketches": space.samples,
            "sketch_mm": space.sample_mm,
        },
        "final": fusion(model.final),
        "folds": [fusion(fold) for fold in model.folds],
        "estimators": {method: estimator(one) for method, one in model.estimators.items()},
        **({} if model.dice is None else {"dice": model.dice}),
        **({"same_subject": model.same_subject} if model.same_subject else {}),
    }


def load(path: Path) -> TrainedModel:
    """Read a model, or raise `InputError` if it is damaged or of a newer format."""
    try:
        content = path.read_bytes()
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = _header(archive)
            if (version := header["format_version"]) in range(1, FORMAT_VERSION + 1):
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
        atlases, same_subject = dict(header["atlases"]), list(dict(header.get("same_subject", ())).items())
        _require(all(key in atlases for pair in same_subject for key in pair))
        dice = float(header["dice"]) if "dice" in header else None
        _require(dice is None or 0 <= dice <= 1)
        version = int(header["format_version"])
        estimated = [method for method in ESTIMATED_METHODS if version > 1 or method != BASELINE]
        return TrainedModel(
            atlases,
            LabelSet(labels),
            self.space(header["space"]),
            self.fusion(header["final"], labels),
            [self.fusion(fold, labels) for fold in header["folds"]],
            {method: self.estimator(header["estimators"][method], len(labels)) for method in estimated},
            same_subject,
            dice,
            fingerprint,
            version,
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
        samples = {key: self.array(name, None, 4) for key, name in stored["sketches"].items()}
        return CommonSpace(affines, steps, float(stored["good_similarity"]), samples, millimetres)

    def fusion(self, stored: Mapping[str, Any], labels: list[int]) -> TrainedFusion:
        def config(one: Mapping[str, Any]) -> FusionConfig:
            if one["method"] == CORRECTED.method:
                _require(stored["stages"] and all(stored["stages"]))
                return CORRECTED
            _require(METHODS[one["method"]].has_posteriors and not METHODS[one["method"]].needs_registration)
            resolve(one["method"], dict(one["changes"]))
            return FusionConfig(one["method"]).with_settings(**dict(one["changes"]))

        by_structure = {int(label): config(one) for label, one in stored["special"].items()}
        selection = MethodSelection(int(stored["atlases"]), config(stored["general"]), by_structure)
        _require(selection.atlases > 0 and set(by_structure) <= set(labels))
        if not stored["stages"]:
            return TrainedFusion(selection, None)
        stages = zip(stored["stages"], feature_counts(len(labels)), strict=True)
        return TrainedFusion(
            selection, Corrector(*([self.perceptron(one, inputs) for one in stage] for stage, inputs in stages))
        )

    def perceptron(self, names: list[str], inputs: int) -> Perceptron:
        layers = []
        for name in names:
            layers.append(self.array(name, inputs + 1, None))
            inputs = layers[-1].shape[1]
        _require(layers and inputs)
        return Perceptron(layers)

    def estimator(self, stored: Mapping[str, str], count: int) -> DiceEstimator:
        usual, worst = (self.array(stored[key], count, PREDICTORS, gaps=True) for key in ("usual_signs", "worst_signs"))
        return DiceEstimator(
            self.array(stored["usual_dice"], count, gaps=True), usual, worst, self.array(stored["weights"], PREDICTORS)
        )
