"""RT structure sets: regions of interest (ROIs) as contours in the patient's coordinates (PS3.3, A.19)."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from atlasfusion.errors import InputError, Problem, listing
from atlasfusion.grid import Grid, bounding_box
from atlasfusion.io import dicom_derived as derived
from atlasfusion.io.dicom import Stack
from atlasfusion.io.dicom_derived import AGAIN, Terminology, item
from atlasfusion.io.dicom_files import STORAGE, Dataset, items, number, numbers, quietly, text
from atlasfusion.io.formats import FilePath
from atlasfusion.io.image_file import ImageFile
from atlasfusion.io.images import Source
from atlasfusion.io.label_maps import LabelMap
from atlasfusion.io.rtstruct_contours import fill_contours, trace_contours
from atlasfusion.structures import Structure

MAX_POINTS = 50_000_000  # In one structure set.
_CLOSED, _XOR = "CLOSED_PLANAR", "CLOSEDPLANAR_XOR"
_TYPE_SEQUENCE = "RTROIIdentificationCodeSequence"
_CONTOUR_DATA = 0x30060050
_ON_SLICE = 0.25  # Of the distance between slices: how far rounding may take a contour off its slice.
_SAME_PLANE_MM = 0.05
_IMPLICIT_VR = "1.2.840.10008.1.2"  # With explicit VR, a contour could not be longer than 64 KiB.


class Roi(NamedTuple):
    """`contours` are the closed ones, each of shape (points, 3) in LPS millimetres; `others` counts the rest."""

    structure: Structure
    contours: list[np.ndarray]
    xor: bool
    others: int


def read_rois(dataset: Dataset, path: Path) -> list[Roi]:
    """The ROIs of a structure set, with their ROI Numbers as labels. Use it within `parsing(path)`."""
    declared = items(dataset, "StructureSetROISequence")
    if declared and "ROIContourSequence" not in dataset:
        raise InputError(path, "lists structures but lacks their contours, as if it were truncated", AGAIN)
    stated = [int(number(one, "ROINumber")) for one in declared]
    labels = derived.label_values(stated, path)
    outlines, observations = (_by_roi(dataset, key) for key in ("ROIContourSequence", "RTROIObservationsSequence"))
    if any(items(one, "ContourSequence") for key in outlines.keys() - labels for one in outlines[key]):
        raise InputError(path, "has contours of a structure that it does not list", AGAIN)
    rois, total = [], 0
    for key, declaration in zip(stated, declared, strict=True):
        structure = derived.named_structure(dataset, labels[key], text(declaration, "ROIName"))
        for observation in observations.get(key, [])[:1]:
            structure = replace(structure, terminology=Terminology.of_item(observation, _TYPE_SEQUENCE).entry())
        contours, types = [], []
        for outline in outlines.get(key, []):
            if len(color := numbers(outline, "ROIDisplayColor")) == 3:
                structure = replace(structure, color=tuple(np.clip(color / 255, 0, 1).tolist()))
            for contour in items(outline, "ContourSequence"):
                types.append(text(contour, "ContourGeometricType").upper() or _CLOSED)
                if types[-1] in (_CLOSED, _XOR):
                    points = numbers(contour, _CONTOUR_DATA).reshape(-1, 3)
                    if len(points) + 1 < number(contour, "NumberOfContourPoints") or np.abs(points).sum() > 1e12:
                        raise InputError(path, f'has a damaged contour in "{structure.name}"', AGAIN)
                    contours += [points] if len(points) > 2 else []
                    total += len(points)
                if total > MAX_POINTS:
                    raise InputError(path, f"has more than {MAX_POINTS:,} points, the limit", "Drop some structures")
        rois.append(Roi(structure, contours, _XOR in types, len(types) - len(contours)))
    return rois


def _by_roi(dataset: Dataset, sequence: str) -> dict[int, list[Dataset]]:
    found: dict[int, list[Dataset]] = {}
    for one in items(dataset, sequence):
        found.setdefault(int(number(one, "ReferencedROINumber")), []).append(one)
    return found


def content_digest(dataset: Dataset, path: Path) -> str:
    """A hash of the contours, which changes when one is edited, added or removed."""
    digest = hashlib.sha256()
    for roi in read_rois(dataset, path):
        for contour in roi.contours:
            digest.update(f"{roi.structure.label} {len(contour)}".encode() + (contour + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def rasterise(rois: Sequence[Roi], grid: Grid, path: Path) -> LabelMap:
    """The voxels of `grid` whose centres lie inside each ROI. Points and open lines have none, and are named.

    Contours on the grid's slices fill those slices alone: one that was left out stays empty. Contours in other
    planes, drawn on another scan, each fill a slab as thick as their planes are apart.
    """
    cut: list[str] = []
    moved: list[str] = []

    def masks() -> Iterator[tuple[Structure, np.ndarray]]:
        for roi in rois:
            if roi.others and not roi.contours:
                continue
            indices = [grid.to_index(contour) for contour in roi.contours]
            if indices and derived.is_outside(np.concatenate(indices), grid):
                cut.append(roi.structure.name)
            if (axis := _slice_axis(indices)) is not None:
                yield roi.structure, _fill_slices(indices, axis, grid.shape, roi.xor)
            else:
                moved.append(roi.structure.name)
                yield roi.structure, _fill_slabs(roi, rois, grid, path)

    labels = LabelMap.of_masks(masks(), grid, str(path))
    problems = derived.outside_problems(labels, cut, path)
    if lines := [roi.structure.name for roi in rois if roi.others]:
        cause = f"has points or open lines, which enclose nothing and are left out (in {listing(lines)})"
        problems.append(Problem(str(path), cause, "If one should be a volume, close its contours"))
    if moved:
        cause = f"has contours that do not lie on the scan's slices, and are resampled ({listing(moved)})"
        problems.append(Problem(str(path), cause, "Check that it is the scan that they were drawn on"))
    return replace(labels, problems=labels.problems + problems)


def _slice_axis(contours: Sequence[np.ndarray]) -> int | None:
    """The axis on whose slices all contours lie, one plane to a slice; a converted scan may have them along any."""
    for axis in range(3):
        if all(np.abs(one[:, axis] - np.round(one[0, axis])).max() < _ON_SLICE for one in contours):
            gaps = np.diff(np.sort([one[:, axis].mean() for one in contours]))
            if not ((gaps > 0.1) & (gaps < 0.5)).any():
                return axis
    return None


def _fill_slices(contours: Sequence[np.ndarray], axis: int, shape: tuple[int, ...], xor: bool) -> np.ndarray:
    mask = np.zeros(shape, bool)
    slices = np.moveaxis(mask, axis, 0)
    planes: dict[int, list[np.ndarray]] = {}
    for contour in contours:
        planes.setdefault(round(contour[0, axis]), []).append(np.delete(contour, axis, axis=1))
    for index, plane in planes.items():
        if 0 <= index < len(slices):
            slices[index] = fill_contours(plane, slices.shape[1:], xor=xor)
    return mask


def _fill_slabs(roi: Roi, every: Sequence[Roi], grid: Grid, path: Path) -> np.ndarray:
    """Fill each plane of contours on a fine raster of its own, and give each voxel the nearest plane's value."""
    widest = max(roi.contours, key=lambda contour: np.linalg.svd(contour - contour.mean(axis=0), compute_uv=False)[1])
    normal = np.linalg.svd(widest - widest.mean(axis=0), full_matrices=False)[2][2]
    in_plane = np.linalg.norm(np.cross(grid.matrix[:3, :3].T / grid.spacing[:, None], normal), axis=1).argmax()
    down = np.cross(normal, grid.matrix[:3, in_plane])
    down /= np.linalg.norm(down)
    basis = np.column_stack([normal, down, np.cross(down, normal)])

    def is_flat(contour: np.ndarray) -> bool:
        return bool(np.ptp(contour @ normal) < 0.1 + 0.002 * np.ptp(contour, axis=0).max())

    if not all(map(is_flat, roi.contours)):
        cause = f'has contours in "{roi.structure.name}" that do not lie in parallel planes'
        raise InputError(path, cause, "Resample it to the scan's slices in the planning system, or delete it")
    heights = np.sort([one.mean(axis=0) @ normal for other in every for one in other.contours if is_flat(one)])
    own = np.array([contour.mean(axis=0) @ normal for contour in roi.contours])
    gaps = next(
        (wide for one in (np.diff(np.sort(own)), np.diff(heights)) if len(wide := one[one > _SAME_PLANE_MM])), []
    )
    thickness = float(
        np.quantile(gaps, 0.5, method="lower") if len(gaps) else np.abs(normal @ grid.matrix[:3, :3]).max()
    )
    # Planes need not be evenly spaced, so each voxel looks up its own.
    order = np.argsort(own)
    groups = np.split(order, np.flatnonzero(np.diff(own[order]) > _SAME_PLANE_MM) + 1)
    levels = np.array([own[group].mean() for group in groups])
    joined = np.diff(levels) < 1.5 * thickness
    middles = (levels[1:] + levels[:-1]) / 2
    lower = np.r_[levels[0] - thickness / 2, np.where(joined, middles, levels[1:] - thickness / 2)]
    upper = np.r_[np.where(joined, middles, levels[:-1] + thickness / 2), levels[-1] + thickness / 2]
    pixel, field = grid.spacing.min() / 3, grid.corners() @ basis
    points = np.concatenate(roi.contours) @ basis
    low = np.maximum(points.min(axis=0), field.min(axis=0))[1:]
    start = field[0, 1:] + np.floor((low - field[0, 1:]) / pixel) * pixel  # In step with the voxel centres.
    size = np.maximum((np.minimum(points.max(axis=0), field.max(axis=0))[1:] - start) / pixel + 2, 1)
    derived.check_extent([len(groups), *size], path)
    shape = int(size[0]), int(size[1])
    planes = [[(roi.contours[at] @ basis[:, 1:] - start) / pixel for at in group] for group in groups]
    filled = np.stack([fill_contours(plane, shape, xor=roi.xor) for plane in planes])
    mask = np.zeros(grid.shape, bool)
    reach = grid.to_index(np.concatenate(roi.contours))
    margin = np.abs(np.linalg.inv(grid.matrix[:3, :3]) @ normal) * thickness + 1
    first = np.clip(reach.min(axis=0) - margin, 0, grid.shape).astype(int)
    last = np.clip(reach.max(axis=0) + margin + 1, 0, grid.shape).astype(int)
    for z in range(first[0], last[0]):
        voxels = np.mgrid[z : z + 1, first[1] : last[1], first[2] : last[2]].reshape(3, -1)
        places = grid.to_world(voxels.T) @ basis
        plane = np.searchsorted(lower, places[:, 0] + 1e-4, side="right") - 1
        pixels = np.rint((places[:, 1:] - start) / pixel).astype(int)
        inside = (plane >= 0) & (places[:, 0] + 1e-4 < upper[plane]) & ((pixels >= 0) & (pixels < shape)).all(axis=1)
        mask[tuple(voxels[:, inside])] = filled[(plane[inside], *pixels[inside].T)]
    return mask


def write_rtstruct(
    labels: LabelMap, path: FilePath, series: Source | ImageFile, record: Mapping[str, Any] | None
) -> list[str]:
    """Write labels as an automatic, unapproved structure set of a DICOM `series`. Returns sentences for the user.

    Each structure is an ROI whose number is its label, and is whole where it overlaps another. Of the `record` only
    the method is kept.
    """
    path, stack = Path(path), derived.check_series(series)
    labels, grid, resampled = derived.labels_on_series(labels, stack, path)
    with quietly():
        structures, outlines = [], []
        for structure, mask in labels.masks():
            structures.append(structure)
            color = [round(255 * channel) for channel in structure.color]
            outlines.append(item(ReferencedROINumber=structure.label, ROIDisplayColor=color))
            if contours := list(_contour_items(mask, grid, stack)):
                outlines[-1].ContourSequence = contours
        names, renamed = derived.stored_names(structures, path)
        dataset = _structure_set(stack, structures, names, derived.method_of(record))
        dataset.ROIContourSequence = outlines
        signature = derived.Signature(content_digest(dataset, path), [one.label for one in structures], grid)
        derived.save_instance(dataset, signature, path, _IMPLICIT_VR)
    return resampled + renamed


def _contour_items(mask: np.ndarray, grid: Grid, stack: Stack) -> Iterator[Dataset]:
    if (box := bounding_box(mask)) is None:
        return
    for z in range(box[0].start, box[0].stop):
        # The slice's own position, since planning systems match a contour to a slice by it.
        position = np.array(stack.slices[0][z].frame.position)
        for contour in trace_contours(mask[z][box[1:]]):
            points = position + np.add(contour, [box[1].start, box[2].start]) @ grid.matrix[:3, 1:3].T
            data = "\\".join(derived.decimals(np.round(points, 6).ravel().tolist())).encode()
            one = item(
                ContourImageSequence=[derived.image_reference(stack, z)],
                ContourGeometricType=_CLOSED,
                NumberOfContourPoints=len(points),
            )
            one.add_new(_CONTOUR_DATA, "OB", data + b" " * (len(data) % 2))  # Implicit VR stores just these bytes.
            yield one


def _structure_set(stack: Stack, structures: Sequence[Structure], names: Sequence[str], method: str) -> Dataset:
    """All but the ROI Contour module."""
    dataset = derived.new_instance(stack, STORAGE + "481.3", "RTSTRUCT")
    series = item(
        SeriesInstanceUID=stack.slices[0][0].file.series, ContourImageSequence=derived.instance_references(stack)
    )
    study = item(
        ReferencedSOPClassUID="1.2.840.10008.3.1.2.3.1",  # Detached Study Management, as planning systems write.
        ReferencedSOPInstanceUID=dataset.StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    frame = dataset.FrameOfReferenceUID
    declared = [
        item(
            ROINumber=structure.label,
            ReferencedFrameOfReferenceUID=frame,
            ROIName=name,
            ROIGenerationAlgorithm="AUTOMATIC",
            ROIGenerationDescription=method,
        )
        for structure, name in zip(structures, names, strict=True)
    ]
    observations = [
        item(
            ObservationNumber=structure.label,
            ReferencedROINumber=structure.label,
            RTROIInterpretedType="",  # An atlas's labels do not say whether they are organs or target volumes.
            ROIInterpreter="",
            **Terminology.parse(structure.terminology).attributes(_TYPE_SEQUENCE),
        )
        for structure in structures
    ]
    dataset.update(
        item(
            OperatorsName="",
            StructureSetLabel="AUTO UNAPPROVED",
            StructureSetName=method,
            StructureSetDescription="Automatic segmentation. Review every contour before use.",
            StructureSetDate=dataset.SeriesDate,
            StructureSetTime=dataset.SeriesTime,
            ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])],
            StructureSetROISequence=declared,
            RTROIObservationsSequence=observations,
            ApprovalStatus="UNAPPROVED",
        )
    )
    return dataset
