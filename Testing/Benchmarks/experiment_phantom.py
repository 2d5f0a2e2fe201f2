"""The phantom study of Artaechevarria et al. (IEEE TMI 28(8), 2009). Needs elastix.

    python Testing/Benchmarks/experiment_phantom.py FIGURE.png [--targets N] [--shrink FACTOR] [--registration PRESET]

Each target is segmented from the other 17 images, with the `paper` registration and the paper's phantom settings.

The intensities, the noise and the size of the warps are our own. The manual's run is smaller than the paper's, with
`--targets 2 --shrink 4`. There `paper` aligns the strong edges so well that all methods tie; `--registration affine`
leaves errors for the local weights to mend.
"""

import argparse
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from experiment_warps import random_bspline
from matplotlib.figure import Figure
from scipy import ndimage

import atlasfusion
from atlasfusion.evaluation.metrics import dice_by_label

SHAPE, IMAGES = (600, 1000), 18
# The paper describes these in words only: strong contrast for regions 1 to 3, and almost none for region 5.
BRIGHTNESS = np.array([0.0, 110, 210, 70, 150, 152, 154, 100])
NOISE, CONTROL_SPACING, WARP_SIGMA, MARGIN = 10, 100, 30, 0.08
SETTINGS = {
    "majority": {},
    "staple": {},
    "global-msd": {"gain": -1},
    "global-ncc": {"gain": 4},
    "global-mi": {"gain": 8},
    "local-msd": {"gain": -6, "radius": 10},
    "local-ncc": {"gain": 5, "radius": 10},
    "local-mi": {"gain": 8, "radius": 15},
}
PUBLISHED = {
    "majority": (0.97, 0.97, 0.97, 0.92, 0.83, 0.91, 0.95),
    "staple": (0.95, 0.96, 0.95, 0.88, 0.79, 0.85, 0.91),
    "global-mi": (0.98, 0.98, 0.97, 0.93, 0.84, 0.91, 0.95),
    "local-msd": (0.99, 0.99, 0.99, 0.97, 0.84, 0.96, 0.98),
}
REGIONS = range(1, len(BRIGHTNESS))


def make_phantom(random, shrink):
    """Seven upright bands on a dark ground, under a random warp, blurred, with Rician noise; and their labels."""
    shape = [size // shrink for size in SHAPE]
    warp = random_bspline(shape, CONTROL_SPACING / shrink, WARP_SIGMA / shrink, random)
    down, across = ((along / size - MARGIN) / (1 - 2 * MARGIN) for along, size in zip(warp, shape, strict=True))
    inside = (down >= 0) & (down < 1) & (across >= 0) & (across < 1)
    bands = np.where(inside, 1 + across * len(REGIONS), 0).astype(np.uint8)
    clean = ndimage.gaussian_filter(BRIGHTNESS[bands], 1)
    noisy = np.hypot(clean + random.normal(0, NOISE, shape), random.normal(0, NOISE, shape))
    return sitk.GetImageFromArray(noisy.astype(np.float32)), sitk.GetImageFromArray(bands)


def dice_by_method(phantoms, index, shrink, registration):
    (target, truth), atlases, scores = phantoms[index], phantoms[:index] + phantoms[index + 1 :], {}
    for method, settings in SETTINGS.items():
        if "radius" in settings:
            settings = settings | {"radius": -(-settings["radius"] // shrink)}
        result = atlasfusion.segment(target, atlases, method=method, registration=registration, jobs=1, **settings)
        dice = dice_by_label(sitk.GetArrayViewFromImage(result.labels), sitk.GetArrayViewFromImage(truth))
        scores[method] = [dice[region] for region in REGIONS]
    print(f"Target {index}: {len(result.record['atlases'])} atlases fused", *result.warnings, flush=True)
    return scores


def draw(phantom, means, path):
    figure = Figure((11, 3.4), layout="constrained")
    picture, ours, theirs = figure.subplots(1, 3)
    picture.imshow(sitk.GetArrayViewFromImage(phantom[0]), "gray")
    picture.contour(sitk.GetArrayViewFromImage(phantom[1]), np.array(REGIONS) - 0.5, colors="red", linewidths=0.6)
    picture.set(title="One phantom, with its true boundaries", xticks=[], yticks=[])
    theirs.sharey(ours)
    for axis, title, table in ((ours, "Ours", means), (theirs, "Published", PUBLISHED)):
        for method in PUBLISHED:
            axis.plot(REGIONS, table[method], marker="o", label=method)
        axis.set(title=title, xlabel="Region", ylabel="Mean Dice")
    ours.legend()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("figure", type=Path)
    parser.add_argument("--targets", type=int, default=IMAGES - 1, choices=range(1, IMAGES), metavar="N")
    parser.add_argument("--shrink", type=int, default=1, help="divide the image size, warps and windows by this")
    parser.add_argument("--registration", default="paper", help="another preset, to leave more to the fusion")
    arguments = parser.parse_args()
    random = np.random.default_rng(2009)
    phantoms = [make_phantom(random, arguments.shrink) for _ in range(IMAGES)]
    scores = [
        dice_by_method(phantoms, index, arguments.shrink, arguments.registration)
        for index in range(1, arguments.targets + 1)
    ]
    means = {method: np.mean([one[method] for one in scores], axis=0) for method in SETTINGS}
    print("\n| Method |", " | ".join(map(str, REGIONS)), "|\n|---" + "|---" * len(REGIONS) + "|")
    for method, values in means.items():
        published = [f" ({value:.2f})" for value in PUBLISHED.get(method, ())] or [""] * len(REGIONS)
        print(f"| `{method}` |", " | ".join(f"{a:.3f}{b}" for a, b in zip(values, published, strict=True)), "|")
    draw(phantoms[1], means, arguments.figure)


if __name__ == "__main__":
    main()
