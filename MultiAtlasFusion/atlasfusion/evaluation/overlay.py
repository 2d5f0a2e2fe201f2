"""Pictures of labels over their scan, with nothing beyond NumPy and SimpleITK."""

import struct
import zlib
from collections.abc import Mapping

import numpy as np
import SimpleITK as sitk

from atlasfusion.grid import Grid, bounding_box
from atlasfusion.structures import Structure, describe

# Axial, coronal and sagittal as radiologists see them: the LPS directions of a picture's right and down.
_VIEWS = (((1, 0, 0), (0, 1, 0)), ((1, 0, 0), (0, 0, -1)), ((0, 1, 0), (0, 0, -1)))
_FILL, _GAP_PIXELS, _ZOOM_OUT = 0.25, 4, 1.5


def overlay_picture(
    scan: sitk.Image,
    labels: sitk.Image,
    structures: Mapping[int, Structure],
    reference: sitk.Image | None = None,
    pixels: int = 320,
) -> np.ndarray:
    """RGB views through the middle of the labels, side by side: three of a volume, one of a slice.

    A `reference` is outlined in white. All images are placed by physical position.
    """
    scan, labels = _volume(scan), _volume(labels)
    centre, side = _focus(labels)
    grid = Grid.of(scan)
    views = np.array(_VIEWS, float)
    if 1 in grid.shape:
        views = (grid.matrix[:3, :3] / grid.spacing).T[np.array(grid.shape) > 1][None, ::-1]
    greys = [_section(scan, view, centre, side, pixels, sitk.sitkLinear) for view in views]
    low, high = np.percentile(greys, (0.5, 99.5))
    tiles = []
    for view, grey in zip(views, greys, strict=True):
        tile = np.repeat(np.clip((grey - low) / (high - low or 1), 0, 1)[..., None], 3, axis=2)
        section = _section(labels, view, centre, side, pixels)
        outline = _outline(section)
        for label, structure in describe(np.unique(section), structures).items():
            tile[section == label] += _FILL * (structure.color - tile[section == label])
            tile[(section == label) & outline] = structure.color
        if reference is not None:
            tile[_outline(_section(_volume(reference), view, centre, side, pixels))] = 1
        tiles += [tile, np.zeros((pixels, _GAP_PIXELS, 3))]
    return np.rint(255 * np.hstack(tiles[:-1])).astype(np.uint8)


def png_bytes(picture: np.ndarray) -> bytes:
    """An RGB picture as PNG, in memory: ITK writes only to files, which could be left behind."""
    height, width, _ = picture.shape
    rows = np.pad(picture.reshape(height, -1), ((0, 0), (1, 0)))  # Each row starts with filter type 0.
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0),
        b"IDAT" + zlib.compress(rows.tobytes()),
        b"IEND",
    )
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _volume(image: sitk.Image) -> sitk.Image:
    return sitk.JoinSeries([image]) if image.GetDimension() == 2 else image


def _focus(labels: sitk.Image) -> tuple[np.ndarray, float]:
    """The labelled voxel nearest to the labels' centre, and the side of a view that shows them all."""
    grid, values = Grid.of(labels), sitk.GetArrayViewFromImage(labels)

    box = bounding_box(values)
    if box is None:
        return grid.centre, float((grid.spacing * grid.shape).max())
    crop = grid.crop(box)
    indices = np.argwhere(values[box])
    points = crop.to_world(indices[:: 1 + len(indices) // 50_000])
    centre = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    return centre, _ZOOM_OUT * float((crop.spacing * crop.shape).max())


def _section(
    image: sitk.Image,
    view: np.ndarray,
    centre: np.ndarray,
    side: float,
    pixels: int,
    interpolator: int = sitk.sitkNearestNeighbor,
) -> np.ndarray:
    right, down = view
    direction = np.column_stack([right, down, np.cross(right, down)]).ravel().tolist()
    origin = (centre - (right + down) * side / 2).tolist()
    spacing = [side / pixels] * 3
    section = sitk.Resample(image, [pixels, pixels, 1], sitk.Transform(), interpolator, origin, spacing, direction)
    return sitk.GetArrayFromImage(section)[0]


def _outline(section: np.ndarray) -> np.ndarray:
    padded = np.pad(section, 1, mode="edge")
    neighbours = (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    return (section != 0) & np.any([section != neighbour for neighbour in neighbours], axis=0)
