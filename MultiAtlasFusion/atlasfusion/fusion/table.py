"""Every fusion method, declared once. The command line, the panel, validation and the reference all read this.

Imports no numpy, so that `--help` and the panel open at once.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from atlasfusion.errors import InputError

_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Parameter:
    """`type` is int, float, bool or str. A default of None means off. `per_axis` also takes one number an axis."""

    name: str
    type: type
    default: Any
    help: str
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    per_axis: bool = False

    @property
    def default_text(self) -> str:
        """The default as `--set` would take it."""
        if self.default is None:
            return "off"
        return f"{self.default:g}" if self.type is float else str(self.default).lower()

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        if self.choices:
            return " or ".join(self.choices)
        if self.type is bool:
            return "true or false"
        kind = "a whole number" if self.type is int else "a number"
        return f"{kind} from {self.minimum} to {self.maximum}" + (", or one an axis as x,y,z" if self.per_axis else "")

    def parse(self, value: Any) -> Any:
        """`value`, or the text of one, as plain JSON-ready data."""
        if self.default is None and str(value).strip().lower() in ("", "none", "off"):
            return None
        try:
            return self._parse_axes(value) if self.per_axis else self._parse_one(value)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(f"{self.name}={value}", "this value is not allowed", f"Give {self.allowed}") from None

    def _parse_axes(self, value: Any) -> Any:
        if isinstance(value, str):
            value = re.split(r"\s*[,x\s]\s*", value.strip(" ()[]"))
        numbers = [self._parse_one(one) for one in (value if isinstance(value, Iterable) else [value])]
        if not 1 <= len(numbers) <= 3:
            raise ValueError
        return numbers if len(numbers) > 1 else numbers[0]

    def _parse_one(self, value: Any) -> Any:
        word = str(value).strip().lower()
        if self.type is bool:
            return _TRUTH[word]
        if self.choices:
            return self.choices[self.choices.index(word)]
        number = float(word)
        lowest = -math.inf if self.minimum is None else self.minimum
        highest = math.inf if self.maximum is None else self.maximum
        if not lowest <= number <= highest or self.type(number) != number:
            raise ValueError
        return self.type(number)


@dataclass(frozen=True)
class Method:
    """`implementation` is "module:function" within `atlasfusion.fusion`; see `task.Task` for what it is given.

    `when` says when to pick the method.
    """

    name: str
    summary: str
    when: str
    implementation: str
    parameters: tuple[Parameter, ...]
    needs_images: bool = False
    needs_transforms: bool = False
    needs_registration: bool = False
    has_posteriors: bool = True

    @property
    def needs(self) -> str:
        """Its input, in words."""
        if self.needs_registration:
            return "scans and labels, before registration"
        return (
            "labels and transforms" if self.needs_transforms else "scans and labels" if self.needs_images else "labels"
        )


# Weights are relative to the matching term's, which is 1.
SMOOTHNESS = Parameter("smoothness", float, 0.03, "weight of the smoothness of each atlas's warp", 0, 100)
_OWN = (
    Parameter("keep", int, 10, "how many atlases to keep, by harmonic energy and matching cost", 1, 30),
    SMOOTHNESS,
    Parameter("appearance", float, 0.5, "weight of the random forest; at 0 none is trained", 0, 100),
    Parameter("coupling", float, 0.5, "weight of the atlases' agreement with the segmentation", 0, 100),
)


def declare_coupled(others: Iterable[Method], undecided: Parameter) -> Method:
    choices = ("none", *(method.name for method in others))
    then = Parameter("then", str, "none", "method that fuses the refined warps instead", choices=choices)
    return Method(
        "coupled",
        "registration and segmentation solved together, with a random forest as the prior",
        "When the warped atlases must agree with each other too. It trains on first use, and needs the extras.",
        "",
        (*_OWN, then, undecided),
        needs_images=True,
        needs_registration=True,
    )


DEFAULT_METHOD = "joint"

UNDECIDED = Parameter("undecided", int, None, "label for voxels where the best scores tie", 0, 2**31 - 1)
NORMALISE = Parameter(
    "normalise", str, "percentile", "how intensities are put on one scale", choices=("percentile", "histogram", "none")
)
DECONVOLUTION = (
    Parameter("deconvolve_alpha", float, None, "α of the blur to undo, in mm; give it with deconvolve_beta", 0.001, 10),
    Parameter("deconvolve_beta", float, None, "β of the blur to undo; give it with deconvolve_alpha", 0.001, 10),
    Parameter("deconvolve_radius", int, 2, "extent of that blur, in voxels", 0, 8, per_axis=True),
)
GREY_LEVELS = Parameter("levels", int, 256, "grey levels into which the intensities are divided", 2, 4096)
GREY_WINDOW = Parameter("window", int, 5, "odd number of levels around a level that count as inside it", 1, 255)
JOBS = Parameter("jobs", int, None, "threads; all cores by default", 1, 1024)

_ON_LABELS = (UNDECIDED, *DECONVOLUTION)
_ON_IMAGES = (NORMALISE, *_ON_LABELS)

_SELECTION = Parameter("selection", bool, False, "let the most similar atlas decide alone")
_WINDOW = (
    Parameter("radius", int, 5, "radius of the window, in voxels", 0, 50, per_axis=True),
    Parameter("window", str, "cube", "shape of the window", choices=("cube", "sphere")),
)
_SEARCH = (
    Parameter("patch_radius", int, 2, "radius of a patch, in voxels", 0, 6, per_axis=True),
    Parameter("search_radius", int, 3, "how far a patch is sought, in voxels", 0, 10, per_axis=True),
)
_GAUSSIAN = (
    Parameter("sigma", float, 0.3, "width of the weight, on intensities normalised to 0..1", 0.001, 100),
    Parameter("threshold", float, None, "for one structure: posterior above which a voxel is foreground", 0.01, 0.99),
)


def _weighted(name: str, summary: str, when: str, gain: float, *more: Parameter) -> Method:
    lowest, highest = (-50, 0) if gain < 0 else (0, 50)
    power = Parameter("gain", float, gain, "power to which the measure is raised", lowest, highest)
    implementation = f"voting:{name.replace('-', '_')}"
    return Method(name, summary, when, implementation, (power, *more, _SELECTION, *_ON_IMAGES), needs_images=True)


def _bins(default: int) -> Parameter:
    return Parameter("bins", int, default, "histogram bins for each image", 2, 128)


_DECLARED = (
    Method(
        "joint",
        "joint label fusion: patch search, with weights that discount atlases which err alike",
        "The first choice whenever the atlases have scans.",
        "patches:joint",
        (
            *_SEARCH,
            Parameter("alpha", float, 0.1, "added to the diagonal; more gives more equal weights", 0.0001, 1000),
            Parameter("beta", float, 2.0, "power of the shared error; more favours the best atlases", 0.1, 10),
            *_ON_IMAGES,
        ),
        needs_images=True,
    ),
    Method(
        "patch",
        "each atlas votes from its best-matching patch nearby",
        "Like joint, but each voxel is decided alone, so the result is less smooth.",
        "patches:patch",
        (*_SEARCH, Parameter("sigma", float, 0.1, "scale of the patch distance", 0.0001, 100), *_ON_IMAGES),
        needs_images=True,
    ),
    Method(
        "majority",
        "one vote an atlas",
        "For label maps without scans, and as the baseline. It shrinks thin and convex structures.",
        "voting:majority",
        (Parameter("partial_volume", bool, False, "split each vote trilinearly; needs transforms"), *_ON_LABELS),
    ),
    _weighted(
        "global-msd",
        "votes weighted by the mean squared difference of the whole images",
        "For weak contrast, when some atlases fit much worse than others and all scans share a protocol.",
        -1.0,
    ),
    _weighted(
        "global-ncc",
        "votes weighted by the correlation of the whole images",
        "As global-msd, when brightness and contrast differ between scans.",
        6.0,
    ),
    _weighted(
        "global-mi",
        "votes weighted by the mutual information of the whole images",
        "As global-msd, when atlases and target come from different sequences or modalities.",
        4.0,
        _bins(32),
    ),
    _weighted(
        "local-msd",
        "votes weighted by the mean squared difference in a window",
        "For structures with strong contrast, such as ventricles, in scans of one protocol.",
        -1.0,
        *_WINDOW,
    ),
    _weighted(
        "local-ncc",
        "votes weighted by the correlation in a window",
        "As local-msd, when brightness drifts across the scans.",
        2.0,
        *_WINDOW,
    ),
    _weighted(
        "local-mi",
        "votes weighted by the normalised mutual information in a window",
        "As local-msd, when atlases and target come from different sequences or modalities.",
        8.0,
        *_WINDOW,
        _bins(16),
    ),
    Method(
        "gaussian",
        "votes weighted by the intensity difference at the voxel",
        "For clean scans with sharp edges, when time is short.",
        "gaussian:gaussian",
        (*_GAUSSIAN, *_ON_IMAGES),
        needs_images=True,
    ),
    Method(
        "gaussian-ic",
        "gaussian, times how well the voxel's intensity suits each label",
        "For structures that each have their own brightness. It over-segments where contrast is weak.",
        "gaussian:gaussian_ic",
        (*_GAUSSIAN, *_ON_IMAGES),
        needs_images=True,
    ),
    Method(
        "staple",
        "STAPLE: estimates each atlas's confusion matrix together with the labels",
        "For three or more label maps of uneven quality, or to measure that quality.",
        "staple:staple",
        (Parameter("disputed_only", bool, False, "estimate from the disputed voxels alone"), *_ON_LABELS),
    ),
    Method(
        "sba",
        "shape-based averaging: the lowest mean signed distance wins",
        "For few or poorly aligned label maps, when the shapes must stay smooth and in one piece.",
        "shapes:sba",
        (UNDECIDED,),
        has_posteriors=False,
    ),
    Method(
        "sbia",
        "sba with distances taken on each atlas's own grid and interpolated",
        "As sba, for atlases that are coarser than the target. It needs transforms, so only segment offers it.",
        "shapes:sbia",
        (UNDECIDED,),
        needs_transforms=True,
        has_posteriors=False,
    ),
)
METHODS: dict[str, Method] = {method.name: method for method in (*_DECLARED, declare_coupled(_DECLARED, UNDECIDED))}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise InputError(name, "there is no such fusion method", _suggest(str(name), list(METHODS)))
    return METHODS[name]


def resolve(method: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Every parameter of `method`: checked from `settings` (values or their text), else its default."""
    declared = {parameter.name: parameter for parameter in find_method(method).parameters}
    resolved = {name: parameter.default for name, parameter in declared.items()}
    for key, value in settings.items():
        name = key.strip().replace("-", "_")
        if name not in declared:
            raise InputError(key, f"{method} has no such parameter", _suggest(name, list(declared)))
        resolved[name] = declared[name].parse(value)
    if (resolved.get("deconvolve_alpha") is None) != (resolved.get("deconvolve_beta") is None):
        raise InputError(method, "deconvolution has two parameters", "Give both deconvolve_alpha and deconvolve_beta")
    return resolved


def _suggest(word: str, known: list[str]) -> str:
    guess = "".join(f"Did you mean {match}? " for match in get_close_matches(word.lower(), known, 1))
    return f"{guess}Choose from {', '.join(known)}"
