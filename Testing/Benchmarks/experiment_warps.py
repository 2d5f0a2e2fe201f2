"""The random-warp study of Rohlfing and Maurer (IEEE TIP 16(1), 2007), on one label map.

    python Testing/Benchmarks/experiment_warps.py LABEL_MAP FIGURE.png

The map is warped K times by random B-splines, and each method tries to recover it. The paper's lengths, for a
human head, are scaled to the map's size.

There is one draw of warps for each σ. The manual's run is on the mouse map tg4510_tp3_15_20130525_WT.
"""

import argparse
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from matplotlib.figure import Figure
from scipy import ndimage

from atlasfusion.evaluation.metrics import count_regions, recognition_rate
from atlasfusion.fusion.run import fuse_warped
from atlasfusion.fusion.votes import NativeLabels, WarpedAtlas, WarpedLibrary
from atlasfusion.grid import bounding_box
from atlasfusion.io.label_maps import label_boxes
from atlasfusion.io.labels import read_labels

HUMAN_BRAIN_MM = 170
CONTROL_SPACING_MM = 40
SIGMAS_MM = (10, 20)
ATLAS_COUNTS = (3, 5, 7, 9)
SHRINK_FACTORS = (1, 2, 4)
REJECT = 2**16 - 1
RUNS = {
    "majority, ties rejected": ("majority", {"undecided": REJECT}),
    "majority": ("majority", {}),
    "partial volume": ("majority", {"partial_volume": True}),
    "sba": ("sba", {}),
    "sbia": ("sbia", {}),
}


def random_bspline(shape, control_spacing, sigma, random):
    """Each voxel's displaced index, shape (axes, *shape). The two lengths are in voxels, one for all axes or each."""
    bases = []
    for size, step in zip(shape, np.broadcast_to(control_spacing, len(shape)), strict=True):
        gaps = np.abs(np.arange(size)[:, None] / step - np.arange(-1, size / step + 2))
        bases.append(((2 - gaps).clip(min=0) ** 3 - 4 * (1 - gaps).clip(min=0) ** 3) / 6)
    coordinates = np.indices(shape, np.float32)
    for along, spread in zip(coordinates, np.broadcast_to(sigma, len(shape)), strict=True):
        field = random.normal(0, spread, [basis.shape[1] for basis in bases])
        for basis in bases:
            field = np.tensordot(field, basis, (0, 1))
        along += field
    return coordinates


def make_library(truth, spacing, warps, shrink=1):
    coarse, atlases = truth[(slice(shrink // 2, None, shrink),) * truth.ndim], []
    for index, warp in enumerate(warps):
        native = NativeLabels(coarse, tuple(spacing * shrink), (warp - shrink // 2) / shrink)
        labels = ndimage.map_coordinates(coarse, native.coordinates, order=0, mode="nearest")
        atlases.append(WarpedAtlas(str(index), labels, native=lambda native=native: native))
    return WarpedLibrary(atlases, None, tuple(spacing))


def regions_of(labels):
    return sum(count_regions(labels[box] == label) for label, box in label_boxes(labels).items() if label != REJECT)


def measure(title, library, truth):
    """Each run's recognition rate in per cent and its count of regions, printed as a row."""
    results = [fuse_warped(library, method, settings).labels for method, settings in RUNS.values()]
    row = [(100 * recognition_rate(labels, truth), regions_of(labels)) for labels in results]
    print(f"| {title} |", " | ".join(f"{rate:.2f} / {regions}" for rate, regions in row), "|", flush=True)
    return row


def draw(panels, path):
    figure = Figure((11, 6), layout="constrained")
    for axes, (title, label, places, rows) in zip(figure.subplots(2, len(panels)).T, panels, strict=True):
        for index, (axis, quantity) in enumerate(zip(axes, ("Recognition rate, %", "Connected regions"), strict=True)):
            for run, marker, values in zip(RUNS, "xos^v", np.array(rows)[:, :, index].T, strict=True):
                axis.plot(places, values, marker=marker, label=run)
            axis.set(xlabel=label, ylabel=quantity, xticks=places)
        axes[0].set_title(title)
    figure.axes[0].legend()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("labels", type=Path)
    parser.add_argument("figure", type=Path)
    arguments = parser.parse_args()
    image = read_labels(arguments.labels).image
    truth, spacing = sitk.GetArrayFromImage(image), np.array(image.GetSpacing()[::-1])
    scale = (truth[bounding_box(truth)].shape * spacing).max() / HUMAN_BRAIN_MM
    truth = np.ascontiguousarray(truth[bounding_box(truth, 4)])
    print(f"Lengths × {scale:.3f}; {truth.size:,} voxels; the true map has {regions_of(truth)} regions\n")
    print("| Recognition rate, % / regions |", " | ".join(RUNS), "|\n|---" + "|---" * len(RUNS) + "|")

    random, warps, panels = np.random.default_rng(2007), {}, []
    for sigma in SIGMAS_MM:
        lengths = CONTROL_SPACING_MM * scale / spacing, sigma * scale / spacing
        warps[sigma] = [random_bspline(truth.shape, *lengths, random) for _ in range(max(ATLAS_COUNTS))]
        rows = [
            measure(f"σ = {sigma}, K = {count}", make_library(truth, spacing, warps[sigma][:count]), truth)
            for count in ATLAS_COUNTS
        ]
        panels.append((f"σ = {sigma} mm, scaled", "Atlases", ATLAS_COUNTS, rows))
    rows = [panels[0][3][ATLAS_COUNTS.index(5)]]
    for shrink in SHRINK_FACTORS[1:]:
        library = make_library(truth, spacing, warps[10][:5], shrink)
        rows.append(measure(f"σ = 10, K = 5, {shrink}× coarser", library, truth))
    draw([*panels, ("σ = 10 mm, 5 coarser atlases", "Downsampling", SHRINK_FACTORS, rows)], arguments.figure)


if __name__ == "__main__":
    main()
