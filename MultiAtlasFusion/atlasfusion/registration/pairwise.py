"""The registration of one atlas to one target: its stages as tasks for a pool, and what they return."""

import pkgutil
from dataclasses import dataclass

import numpy as np

from atlasfusion.errors import InputError
from atlasfusion.grid import Box, Grid, bounding_box, transform_points
from atlasfusion.library.library import Atlas
from atlasfusion.registration.cache import Cache, digest
from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.deformable import refine
from atlasfusion.registration.elastix import Elastix, ElastixError, find_elastix
from atlasfusion.registration.elastix_stages import ImagePair, deformation_by_elastix
from atlasfusion.registration.filters import box_window, convolve
from atlasfusion.registration.initialization import AffineAligner, rigid_part
from atlasfusion.registration.presets import BSpline, Decoupled, ParameterFiles, Preset, Refinement
from atlasfusion.registration.scans import (
    PreparedAtlas,
    Scan,
    Target,
    box_around,
    extended_axes,
    mean_spacing,
    prepare,
    spacing_for,
)
from atlasfusion.registration.warp import Warp, inside, interpolate, interpolate_labels, jacobian_determinant


@dataclass(frozen=True)
class FailedRegistration:
    reason: str


@dataclass(frozen=True, eq=False)
class AffineAlignment:
    """After the affine stage. `affine` runs from the target's world to the atlas's.

    `centre` is where the middle of the labels falls in the target. `setback` says why elastix was not used after all.
    """

    affine: np.ndarray
    similarity: float
    centre: np.ndarray
    is_target: bool
    setback: str = ""

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"affine": self.affine, "centre": self.centre, "scores": np.array([self.similarity, self.is_target])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "AffineAlignment":
        return cls(arrays["affine"], float(arrays["scores"][0]), arrays["centre"], bool(arrays["scores"][1]))


@dataclass(frozen=True, eq=False)
class Registration:
    """A finished registration. `labels` are the warped labels in `box` of the target, which holds them all.

    `similarity` is the mean local correlation around them, and `folded` the share of the warp that folds.
    `values` are the labels that the atlas has, warped or not.
    """

    warp: Warp
    atlas_grid: Grid
    box: Box
    labels: np.ndarray
    values: np.ndarray
    similarity: float
    folded: float

    def labels_in(self, box: Box) -> np.ndarray:
        """The warped labels in another box of the target."""
        labels = np.zeros([axis.stop - axis.start for axis in box], self.labels.dtype)
        shared = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, self.box, strict=True)]

        def within(outer: Box) -> Box:
            return tuple(slice(s.start - o.start, s.stop - o.start) for s, o in zip(shared, outer, strict=True))

        if all(shared):
            labels[within(box)] = self.labels[within(self.box)]
        return labels

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "affine": self.warp.affine,
            "atlas_shape": np.array(self.atlas_grid.shape),
            "atlas_matrix": self.atlas_grid.matrix,
            "box": np.array([(axis.start, axis.stop) for axis in self.box]),
            "labels": self.labels,
            "values": self.values,
            "scores": np.array([self.similarity, self.folded]),
        }
        if self.warp.grid is not None and self.warp.displacement is not None:
            arrays |= {"displacement": self.warp.displacement, "matrix": self.warp.grid.matrix}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Registration":
        displacement = arrays.get("displacement")
        grid = None if displacement is None else Grid(displacement.shape[1:], arrays["matrix"])
        return cls(
            Warp(arrays["affine"], grid, displacement),
            Grid(tuple(arrays["atlas_shape"].tolist()), arrays["atlas_matrix"]),
            tuple(slice(*axis) for axis in arrays["box"].tolist()),
            arrays["labels"],
            arrays["values"],
            *arrays["scores"].tolist(),
        )


_MARGIN_VOXELS, _MARGIN_SHARE = 8, 0.06  # The refined region reaches past the labels by the larger of the two.
_JUDGED_VOXELS = 150_000
_OUTSIDE = FailedRegistration("its labels fall outside the target")


@dataclass(frozen=True, eq=False)
class RegistrationTask:
    """`start` is a known affine from the target's world to the atlas's, which only needs polishing.

    A `second_attempt` starts in other ways, near `hint` in the target if there is one.
    """

    target: Target
    atlas: Atlas
    preset: Preset
    cache: Cache
    start: np.ndarray | None = None
    second_attempt: bool = False
    hint: np.ndarray | None = None

    def load(self) -> PreparedAtlas:
        atlas = prepare(self.atlas)
        ours, theirs = len(extended_axes(atlas.grid)), len(extended_axes(self.target.grid))
        if ours != theirs:
            cause = f"is {theirs}-D, but the atlas {self.atlas.name} is {ours}-D"
            raise InputError(
                self.target.name, cause, "Give a target and atlases of one kind: all slices or all volumes"
            )
        return atlas


def place(job: RegistrationTask) -> AffineAlignment | FailedRegistration:
    """The affine stage."""
    preset, polish_only = job.preset, job.start is not None and job.preset.linear == "correlation"
    elastix = None if polish_only or preset.linear == "header" else find_elastix()
    how = (preset.linear, preset.same_modality, elastix and elastix.version, job.second_attempt)
    key = digest("place", job.target.key, job.atlas.fingerprint, how, job.start, job.hint)
    if cached := job.cache.load(key):
        return AffineAlignment.from_arrays(cached)
    atlas = job.load()
    if not atlas.labels.any():
        return FailedRegistration("its label map is empty")
    if preset.linear != "header" and not atlas.volume.values.any():
        return FailedRegistration("its image is blank")

    placer = AffineAligner(atlas, job.target.volume.crop(_searched_box(job.target, atlas)), preset.same_modality)
    setback = ""
    if preset.linear == "header":
        transform = np.eye(4)
    elif job.start is not None and polish_only:
        transform = placer.polish(np.linalg.inv(job.start))
    else:
        guess = placer.second_guess(job.hint) if job.second_attempt else placer.first_guess()
        try:
            transform = _affine_stage(placer, guess, job, elastix)
        except ElastixError as error:
            transform, setback = _affine_stage(placer, guess, job, None), str(error)
        if job.hint is not None and not placer.is_near(transform, job.hint):
            transform = guess
    is_target = np.array_equal(atlas.image, job.target.image)
    centre = transform_points(transform, atlas.centre)
    placement = AffineAlignment(np.linalg.inv(transform), placer.similarity(transform), centre, is_target, setback)
    if not setback:
        job.cache.store(key, placement.to_arrays())
    return placement


def deform(item: tuple[RegistrationTask, AffineAlignment]) -> Registration | FailedRegistration:
    """The preset's deformation, in the neighbourhood of the atlas's labels."""
    job, placement = item
    elastix = find_elastix() if job.preset.needs_elastix else None
    how = (job.preset.deformation, job.preset.same_modality, elastix and elastix.version)
    key = digest("deform", job.target.key, job.atlas.fingerprint, how, placement.affine)
    if cached := job.cache.load(key):
        return Registration.from_arrays(cached)
    atlas, target = job.load(), job.target
    box = refined_box(target, atlas, placement.affine, 3 if job.preset.linear == "rigid" else 1)
    if box is None:
        return _OUTSIDE
    try:
        warp = _deformation(target.volume.crop(box), atlas, Warp(placement.affine), job, elastix)
    except ElastixError as error:
        return FailedRegistration(str(error))
    match = describe(target, atlas, warp, job.preset.same_modality)
    if isinstance(match, Registration):
        job.cache.store(key, match.to_arrays())
    return match


def refined_box(target: Target, atlas: PreparedAtlas, affine: np.ndarray, leeway: float = 1) -> Box | None:
    """The part of the target around the placed labels, within the user's region; None if there is none."""
    margin = leeway * max(_MARGIN_VOXELS * mean_spacing(target.grid), _MARGIN_SHARE * atlas.size)
    outline = transform_points(np.linalg.inv(affine), atlas.outline)
    allowed = target.near_region(margin)
    box = box_around(target.grid.crop(allowed), outline, np.maximum(margin, 2 * target.grid.spacing))
    return box and _nested(allowed, box)


def describe(
    target: Target, atlas: PreparedAtlas, warp: Warp, same_modality: bool = True
) -> Registration | FailedRegistration:
    """Warp the labels, and measure how well the registration went."""
    folded, travel = 0.0, 0.0
    if warp.grid is not None and warp.displacement is not None:
        if not (np.abs(warp.displacement) < np.finfo(np.float16).max).all():
            return FailedRegistration("its deformation is not finite")
        folded = float((jacobian_determinant(warp.displacement) <= 0).mean())
        travel = np.abs(warp.displacement).max(axis=(1, 2, 3)) @ np.abs(
            (np.linalg.inv(target.grid.matrix) @ warp.grid.matrix)[:3, :3].T
        )
        # Half precision halves memory and cache, and is good to a few thousandths of a voxel.
        warp = Warp(warp.affine, warp.grid, warp.displacement.astype(np.float16))
    corners = atlas.grid.crop(atlas.surroundings(0)).corners()
    reach = box_around(target.grid, transform_points(np.linalg.inv(warp.affine), corners), travel * target.grid.spacing)
    if reach is None:
        return _OUTSIDE
    positions = warp.positions(target.grid.crop(reach), atlas.grid)
    labels = interpolate_labels(atlas.labels, positions) * inside(atlas.grid.shape, positions)
    if target.region is not None:
        labels *= _indicator(target.grid.shape, target.near_region(_MARGIN_VOXELS * target.grid.spacing))[reach]
    tight = bounding_box(labels, 2)
    if tight is None:
        return _OUTSIDE
    box = _nested(reach, tight)
    positions, labels = positions[:, *tight], labels[tight].copy()

    fixed = target.volume.crop(box)
    moved = Scan(interpolate(atlas.volume.values, positions), fixed.grid)
    around = (convolve(labels != 0, box_window([2] * 3)) > 0) & inside(atlas.grid.shape, positions)
    if not same_modality:
        fixed, moved = fixed.edges(), moved.edges()
    # Judged a little blurred and at a bounded size, so that noise does not pass for a poor match.
    millimetres = max(spacing_for(fixed.grid, _JUDGED_VOXELS), 1.3 * mean_spacing(fixed.grid))
    counted = Scan(around.astype(np.float32), fixed.grid).coarser(millimetres).values > 0.5
    similarity = LocalCorrelation(fixed.coarser(millimetres)).similarity(moved.coarser(millimetres).values, counted)
    return Registration(warp, atlas.grid, box, labels, atlas.label_values, similarity, folded)


def resample(item: tuple[RegistrationTask, Warp, Box]) -> tuple[np.ndarray, np.ndarray]:
    """The atlas's intensities in a box of the target, and where it reaches."""
    job, warp, box = item
    atlas = job.load()
    positions = warp.positions(job.target.grid.crop(box), atlas.grid)
    return interpolate(atlas.image, positions), inside(atlas.grid.shape, positions)


def _nested(outer: Box, inner: Box) -> Box:
    """The box of `array[outer][inner]` in the array."""
    return tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(outer, inner, strict=True))


def _indicator(shape: tuple[int, ...], box: Box) -> np.ndarray:
    mask = np.zeros(shape, bool)
    mask[box] = True
    return mask


def _searched_box(target: Target, atlas: PreparedAtlas) -> Box:
    """A region smaller than the anatomy still needs all of it, and some surroundings, to be recognised."""
    if target.region is None:
        return target.whole
    sides = np.array([axis.stop - axis.start for axis in target.region]) * target.grid.spacing
    anatomy = np.ptp(target.grid.to_index(atlas.outline), axis=0) * target.grid.spacing
    return target.near_region(np.maximum(anatomy - sides, 0) + 0.3 * atlas.size)


def _affine_stage(
    placer: AffineAligner, guess: np.ndarray, job: RegistrationTask, elastix: Elastix | None
) -> np.ndarray:
    if job.preset.linear == "rigid":
        return rigid_part(guess, placer.atlas.centre)
    if job.preset.linear == "information" and elastix:
        return placer.by_information(guess, elastix, job.cache.scratch)
    return placer.polish(placer.by_correlation(guess, elastix, job.cache.scratch))


def _deformation(
    region: Scan, atlas: PreparedAtlas, start: Warp, job: RegistrationTask, elastix: Elastix | None
) -> Warp:
    how = job.preset.deformation
    if isinstance(how, Refinement):
        return refine(region, atlas.volume, atlas.labels != 0, start, how)
    if isinstance(how, Decoupled):
        return pkgutil.resolve_name(how.implementation)(region, atlas.volume, start)
    if isinstance(how, BSpline | ParameterFiles):
        if elastix is None:
            raise ElastixError("elastix is not installed where the task ran")
        pair = ImagePair.of(region, atlas.volume, start.affine)
        return Warp(start.affine, region.grid, deformation_by_elastix(pair, how, elastix, job.cache.scratch))
    return start
