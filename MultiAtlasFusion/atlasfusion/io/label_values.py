"""Label values in arrays: finding, checking and replacing them exactly."""

from collections.abc import Mapping

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Box
from atlasfusion.io.formats import MAX_LABEL_VALUE, MAX_STRUCTURES

_ROUNDING = 1e-3
_COARSEST_STEP = 0.25  # Beyond it, rounding would pass interpolated labels too.
SWAP_REMEDY = "If it is the scan, give the scan and its labels the other way round"


def count_values(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values and how often each occurs. Sorts runs, not voxels, since labels come in runs."""
    flat = array.ravel()
    starts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]])[: flat.size])
    values, index = np.unique(flat[starts], return_inverse=True)
    return values, np.bincount(index, np.diff(starts, append=flat.size), len(values)).astype(np.int64)


def label_counts(labels: np.ndarray) -> dict[int, int]:
    """The voxels of each label but the background."""
    values, counts = count_values(labels)
    return {value: count for value, count in zip(values.tolist(), counts.tolist(), strict=True) if value}


def label_type(largest: int) -> np.dtype:
    return np.dtype(np.uint8 if largest < 2**8 else np.uint16 if largest < 2**16 else np.int32)


def as_labels(array: np.ndarray, subject: str, step: float = 0.0) -> np.ndarray:
    """`array` in the smallest integer type that holds it; refused unless its values can be labels. NaN counts as 0.

    `step` is that of scaled integers. nibabel spreads floats over the type's whole range, so 1 may become 1.004.
    """
    if array.dtype.kind in "iu" and array.min() >= 0 and (largest := int(array.max())) <= MAX_STRUCTURES:
        return array.astype(label_type(largest), copy=False)
    if array.dtype.kind == "f" and np.isnan(array).any():
        array = np.where(np.isnan(array), 0, array)
    values = count_values(array)[0].astype(np.float64)
    whole = np.rint(values)
    if whole[0] < 0 or whole[-1] > MAX_LABEL_VALUE:
        cause = f"holds the value {values[0 if whole[0] < 0 else -1]:.10g}, and labels run from 0 to {MAX_LABEL_VALUE}"
        raise InputError(subject, cause, f"Renumber that label. {SWAP_REMEDY}")
    fractions = values[np.abs(values - whole) > _ROUNDING + (step / 2 if step < _COARSEST_STEP else 0)]
    if fractions.size:
        cause = f"holds values such as {fractions[fractions.size // 2]:.6g}, and labels are whole numbers"
        raise InputError(subject, cause, f"Resample labels with nearest-neighbour interpolation. {SWAP_REMEDY}")
    if (count := np.count_nonzero(np.diff(whole, prepend=0))) > MAX_STRUCTURES:
        cause = f"holds {count:,} different values, and the limit is {MAX_STRUCTURES:,} structures"
        raise InputError(subject, cause, f"Merge or drop some. {SWAP_REMEDY}")
    return (np.rint(array) if array.dtype.kind == "f" else array).astype(label_type(int(whole[-1])), copy=False)


def roughness(labels: np.ndarray) -> float:
    """The share of labelled voxels that differ from the one before: low for labels, near 1 for intensities."""
    flat = labels.ravel()
    labelled = flat != 0
    return int(np.count_nonzero((flat[1:] != flat[:-1]) & labelled[1:])) / max(int(np.count_nonzero(labelled)), 1)


def label_boxes(labels: np.ndarray) -> dict[int, Box]:
    """The bounding box of each label, from one pass whatever the values."""
    shapes = sitk.LabelShapeStatisticsImageFilter()  # scipy's find_objects takes longer to import than this to run.
    shapes.ComputePerimeterOff()
    shapes.Execute(sitk.GetImageFromArray(labels, isVector=False))
    boxes = {label: np.reshape(shapes.GetBoundingBox(label), (2, -1)).T[::-1].tolist() for label in shapes.GetLabels()}
    return {label: tuple(slice(start, start + size) for start, size in box) for label, box in boxes.items()}


def relabel(labels: np.ndarray, mapping: Mapping[int, int], dtype: np.dtype | None = None) -> np.ndarray:
    """Replace each value by its entry in `mapping`; values without one become 0."""
    dtype = dtype or label_type(max(mapping.values(), default=0))
    old = np.array([0, *sorted(set(mapping) - {0})])
    new = np.array([mapping.get(value, 0) for value in old.tolist()], dtype)
    if labels.dtype in (np.uint8, np.uint16):
        table = np.zeros(2**16, dtype)
        table[old[old < 2**16]] = new[old < 2**16]
        return table.take(labels)
    position = np.searchsorted(old, labels).clip(max=len(old) - 1)
    return np.where(old[position] == labels, new[position], 0).astype(dtype, copy=False)
