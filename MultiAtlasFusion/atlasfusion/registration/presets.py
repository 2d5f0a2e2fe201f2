"""The registration presets. The panel and `--help` read this table, so it imports nothing heavy."""

from dataclasses import dataclass, replace
from typing import Literal

from atlasfusion.errors import InputError


@dataclass(frozen=True)
class Refinement:
    """Dense refinement. Lengths are in voxels of each level; `steps` runs from the coarsest level to the finest.

    Chosen on atlases by the Dice after `joint`, whose own patch search does best from a smooth warp.
    """

    steps: tuple[int, ...] = (30, 20, 30)
    finest_shrink: int = 1
    update_sigma: float = 2.5
    field_sigma: float = 0.8


@dataclass(frozen=True)
class Decoupled:
    """The discrete B-spline registration of the coupled method, one atlas at a time."""

    implementation = "atlasfusion.coupled.optimization:register_decoupled"


@dataclass(frozen=True)
class BSpline:
    """A B-spline stage in elastix, on mutual information. Without `grid_voxels` the grid follows the region's size."""

    grid_voxels: float | None = None
    iterations: int = 250


@dataclass(frozen=True)
class ParameterFiles:
    """The text of the user's elastix parameter files, in the order in which they run."""

    names: tuple[str, ...]
    texts: tuple[str, ...]


@dataclass(frozen=True)
class Preset:
    """`linear` is how the atlas is placed; `deformation` is what follows."""

    name: str
    summary: str
    linear: Literal["header", "rigid", "correlation", "information"] = "correlation"
    deformation: Refinement | Decoupled | BSpline | ParameterFiles | None = None
    same_modality: bool = True

    @property
    def needs_elastix(self) -> bool:
        return isinstance(self.deformation, BSpline | ParameterFiles)


_DEFAULT = Refinement()
PRESETS = {
    preset.name: preset
    for preset in (
        Preset("default", "affine, then dense refinement on local correlation", deformation=_DEFAULT),
        Preset(
            "fast",
            "the same, refined at half the resolution",
            deformation=replace(_DEFAULT, steps=(15, 15), finest_shrink=2, update_sigma=2.0, field_sigma=0.5),
        ),
        Preset(
            "accurate",
            "the same, with more and smoother steps",
            deformation=replace(_DEFAULT, steps=(60, 60, 80), update_sigma=3.5),
        ),
        Preset("affine", "the affine stage alone"),
        Preset(
            "multimodal",
            "for atlases of another modality: affine and B-spline on mutual information; needs elastix",
            "information",
            BSpline(),
            same_modality=False,
        ),
        Preset(
            "paper",
            "as Artaechevarria et al. 2009: affine and an 8-voxel B-spline grid on mutual information; needs elastix",
            "information",
            BSpline(grid_voxels=8),
        ),
        Preset(
            "decoupled",
            "affine, then the coupled method's discrete B-spline without its coupling; needs numba",
            deformation=Decoupled(),
        ),
        Preset("none", "for atlases that are already aligned with the target", "header"),
    )
}


def preset_named(name: str) -> Preset:
    if name not in PRESETS:
        raise InputError(f"Registration {name!r}", "there is no such preset", f"Choose one of {', '.join(PRESETS)}")
    return PRESETS[name]
