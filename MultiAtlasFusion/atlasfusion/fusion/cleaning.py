"""Cleaning a fused label map, so that each structure has the pieces, cavities and neighbours that the atlases show.

All rules are read from the warped atlases. A structure that has many pieces or a cavity there keeps them, and nothing
is smoothed, so sheets and rings stay whole. Arrays are 3-D; pieces are connected by faces, edges or corners.
"""

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from atlasfusion.fusion.votes import WarpedAtlas, WarpedLibrary, as_volume
from atlasfusion.grid import Box, bounding_box
from atlasfusion.io.label_maps import label_boxes
from atlasfusion.runtime.threads import stop_if_abandoned

_CONSULTED_ATLASES = 7
_COVERED_SHARE = 0.97  # An atlas's pieces are those that make up this much of it: warping sheds crumbs.
_MANY_PIECES = 6  # A structure with that many consists of crumbs, and all of them count.
_LARGE_PIECE = 0.3  # Of the largest. Such a piece is a part that came off, not a speck.
_RARE_CONTACT, _ENCLOSED_SHARE = 0.01, 0.8  # Of a structure's surface: what touches the background, and its wall.


def clean_labels(labels: np.ndarray, library: WarpedLibrary, keep: int | None = None) -> np.ndarray:
    """`labels` without surplus pieces and cavities, and with torn walls closed. The label `keep` is left as it is."""
    cleaned = as_volume(labels).copy()
    # The largest are the least cut off, and this choice does not depend on the atlases' order.
    atlases = sorted(library.atlases, key=lambda one: (-np.count_nonzero(one.labels), one.name))[:_CONSULTED_ATLASES]
    maps = [as_volume(one.labels) for one in atlases]
    usual = _UsualShapes(maps)
    spacing = np.pad(np.array(library.spacing, float), (3 - labels.ndim, 0), constant_values=np.inf)
    for label, box in label_boxes(cleaned).items():
        if label != keep:
            _drop_surplus_pieces(cleaned[_widened(box, cleaned.shape)], label, usual)
    _close_walls(cleaned, library.atlases, maps, spacing)
    # Those changes can cut a neighbour's piece off, or enclose some background.
    changed = cleaned != as_volume(labels)
    touched = {*np.unique(cleaned[changed]).tolist(), *np.unique(as_volume(labels)[changed]).tolist()}
    for label, box in label_boxes(cleaned).items():
        stop_if_abandoned()
        if label != keep:
            part = cleaned[_widened(box, cleaned.shape)]
            if label in touched:
                _drop_surplus_pieces(part, label, usual)
            _fill_cavities(part, label, usual)
    if keep is not None:
        cleaned[as_volume(labels) == keep] = keep
    return cleaned.reshape(labels.shape)


def pieces_of(mask: np.ndarray, by_faces: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The connected pieces numbered from 1, and the voxels of each number, that of the background first."""
    numbered = sitk.GetArrayFromImage(
        sitk.ConnectedComponent(sitk.GetImageFromArray(mask.view(np.uint8)), not by_faces)
    )
    return numbered, np.append(0, np.bincount(numbered[mask])[1:])


def cavities_of(mask: np.ndarray) -> np.ndarray:
    """The voxels that the mask encloses: in its plane, if the array is one slice."""
    numbered, sizes = pieces_of(~mask, by_faces=True)
    enclosed = sizes > 0
    for axis in np.flatnonzero(np.array(mask.shape) > 1):
        enclosed[numbered.take([0, -1], axis)] = False
    return enclosed[numbered] if enclosed.any() else np.zeros(mask.shape, bool)


class _UsualShapes:
    """What the atlases say of each structure, measured when it is first asked for."""

    def __init__(self, maps: Sequence[np.ndarray]) -> None:
        self._maps = maps
        self._boxes: list[dict[int, Box]] = []
        self._pieces: dict[int, int] = {}
        self._cavities: dict[int, float] = {}

    def _masks(self, label: int) -> list[np.ndarray]:
        self._boxes = self._boxes or [label_boxes(labels) for labels in self._maps]
        present = [
            (labels, boxes[label]) for labels, boxes in zip(self._maps, self._boxes, strict=True) if label in boxes
        ]
        return [labels[_widened(box, labels.shape)] == label for labels, box in present]

    def pieces(self, label: int) -> int:
        """The median number of pieces."""
        if label not in self._pieces:
            covered = [np.cumsum(np.sort(pieces_of(mask)[1])[::-1]) for mask in self._masks(label)]
            counts = [np.searchsorted(sums, _COVERED_SHARE * sums[-1]) + 1 for sums in covered]
            if np.median(counts or [1]) >= _MANY_PIECES:
                counts = [len(sums) - 1 for sums in covered]
            self._pieces[label] = int(np.median(counts or [1]) + 0.5)
        return self._pieces[label]

    def cavities(self, label: int) -> float:
        """The median volume of the cavities, as a share of the structure's."""
        if label not in self._cavities:
            self._cavities[label] = float(
                np.median([cavities_of(m).sum() / m.sum() for m in self._masks(label)] or [0])
            )
        return self._cavities[label]


def _drop_surplus_pieces(part: np.ndarray, label: int, usual: _UsualShapes) -> None:
    """The smallest pieces beyond the usual number go to the label that borders them most."""
    numbered, sizes = pieces_of(part == label)
    if len(sizes) <= 2:
        return
    surplus = np.zeros(len(sizes), bool)
    surplus[1 + np.argsort(-sizes[1:], kind="stable")[usual.pieces(label) :]] = True
    surplus &= sizes < _LARGE_PIECE * sizes.max()
    voxels = np.nonzero(surplus[numbered])
    owners, borders = [], []
    for axis in range(3):
        for side in (-1, 1):
            beside = [
                along if other != axis else (along + side).clip(0, part.shape[axis] - 1)
                for other, along in enumerate(voxels)
            ]
            seen = part[tuple(beside)]
            owners.append(numbered[voxels][seen != label])
            borders.append(seen[seen != label])
    pairs, counts = np.unique(np.stack([np.concatenate(owners), np.concatenate(borders)]), axis=1, return_counts=True)
    replacements = np.zeros(len(sizes), part.dtype)
    for piece, border in pairs.T[np.argsort(counts, kind="stable")].tolist():
        replacements[piece] = border
    part[voxels] = replacements[numbered[voxels]]


def _fill_cavities(part: np.ndarray, label: int, usual: _UsualShapes) -> None:
    """Enclosed background becomes the structure, unless the atlases have cavities of about that volume."""
    mask = part == label
    holes = cavities_of(mask) & (part == 0)
    if holes.any() and usual.cavities(label) < 0.1 * holes.sum() / mask.sum():
        part[holes] = label


def _contacts(labels: np.ndarray, axes: Sequence[int]) -> dict[tuple[int, int], float]:
    """For each (structure, neighbour), the share of the structure's faces across `axes` that touch the neighbour."""
    keys = [np.empty(0, np.int64)]
    for axis in axes:
        along = np.moveaxis(labels, axis, 0)
        faces = along[1:] != along[:-1]
        first, second = along[1:][faces].astype(np.int64), along[:-1][faces].astype(np.int64)
        keys += [first << 32 | second, second << 32 | first]
    pairs, counts = np.unique(np.concatenate(keys), return_counts=True)
    _, owner = np.unique(pairs >> 32, return_inverse=True)
    shares = counts / np.bincount(owner, counts)[owner]
    return {(pair >> 32, pair & 0xFFFFFFFF): share for pair, share in zip(pairs.tolist(), shares.tolist(), strict=True)}


def _close_walls(
    labels: np.ndarray, atlases: Sequence[WarpedAtlas], maps: Sequence[np.ndarray], spacing: np.ndarray
) -> None:
    """Where a structure touches the background although the atlases always have a wall between, put the wall back.

    Only contacts within the slices count, if those are thick: across them a wall is thinner than a voxel.
    """
    extended = np.array(labels.shape) > 1
    axes = np.flatnonzero(extended & (spacing < 2 * spacing[extended].min(initial=np.inf))).tolist()
    box = bounding_box(labels, 2)
    if box is None or not axes:
        return
    labels, usual = labels[box], [_contacts(one[box], axes) for one in maps[:3]]
    for label in sorted({own for own, other in _contacts(labels, axes) if own and not other}):
        known = [{other: share for (own, other), share in one.items() if own == label} for one in usual]
        known = [shares for shares in known if shares]
        if not known or min(shares.get(0, 0) for shares in known) > _RARE_CONTACT:
            continue
        wall = max(known[0], key=known[0].__getitem__)
        if known[0][wall] < _ENCLOSED_SHARE:
            continue
        inner, beside = labels == label, np.zeros(labels.shape, bool)
        for axis in axes:
            marked, source = np.moveaxis(beside, axis, 0), np.moveaxis(inner, axis, 0)
            marked[1:] |= source[:-1]
            marked[:-1] |= source[1:]
        gaps = np.nonzero(beside & (labels == 0))
        votes = np.mean([as_volume(one.labels)[box][gaps] == wall for one in atlases], axis=0)
        labels[gaps] = np.where(votes > 0, wall, 0)


def _widened(box: Box, shape: Sequence[int]) -> Box:
    return tuple(slice(max(axis.start - 1, 0), min(axis.stop + 1, size)) for axis, size in zip(box, shape, strict=True))
