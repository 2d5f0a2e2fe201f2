"""Rounds of the coupled model, from coarse to fine, each composed with those before it.

Which atlases to keep: those that match well after a stiff registration, without having to bend for it.

The coupled model without its voxel nodes: a registration of one atlas on its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from atlasfusion.coupled.energy import Appearance, Level, MarkovField, View, changeable_voxels, measure, voxel_nodes
from atlasfusion.coupled.solver import solve
from atlasfusion.fusion.table import resolve
from atlasfusion.fusion.votes import unique_labels
from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.deformable import unfold
from atlasfusion.registration.registered import RegisteredAtlas
from atlasfusion.registration.scans import Scan, prepare
from atlasfusion.registration.warp import Warp, compose, interpolate
from atlasfusion.runtime.threads import LocalPool

SHRINKS = (2, 1)  # Control points 10, then 5 voxels apart.
ROUNDS = 5
_FIRST_REACH = 0.4  # In point spacings. Up to this a cubic B-spline cannot fold (Choi and Lee 2000).
_REACH_FACTOR = 0.66
_STIFFNESS = 0.05
_HARMONIC_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Coupling:
    """What ties the atlases together. `labels` lie on each atlas's own grid; `appearance` carries its weight."""

    weight: float
    labels: Sequence[np.ndarray]
    appearance: Appearance


class Descent:
    """Deforms `atlases` onto `region` from their `starts`. Without a `coupling` it is the decoupled baseline."""

    def __init__(
        self,
        region: Scan,
        atlases: Sequence[Scan],
        starts: Sequence[Warp],
        smoothness: float,
        coupling: Coupling | None = None,
        jobs: int = 1,
    ) -> None:
        self.region, self.atlases, self.smoothness, self.coupling = region, atlases, smoothness, coupling
        self.affines = [start.affine for start in starts]
        self.displacements = [start.displacement_on(region.grid) for start in starts]
        self.threads = LocalPool(jobs)
        if coupling:
            self.values = np.unique(np.concatenate([unique_labels(labels) for labels in coupling.labels]))
            code_type = np.min_scalar_type(len(self.values))
            self.codes = [np.searchsorted(self.values, labels).astype(code_type) for labels in coupling.labels]

    def rounds(self, shrinks: Sequence[int] = SHRINKS) -> Iterator[dict[str, Any]]:
        """Run the rounds, and yield the solver's account of each."""
        for shrink in shrinks:
            level = Level(self.region, shrink)
            for turn in range(ROUNDS):
                states = level.lattice.states(_FIRST_REACH * _REACH_FACTOR**turn)
                solution = solve(self._model(level, states))
                for atlas, chosen in enumerate(solution.states):
                    self.displacements[atlas] = compose(self.displacements[atlas], level.lattice.spread(states[chosen]))
                yield {
                    "energy": solution.energy,
                    "gap": max(solution.energy - solution.bound, 0.0),
                    "iterations": solution.iterations,
                    "voxel_nodes": len(solution.labels),
                }

    def warps(self) -> list[Warp]:
        """No round folds, but many may squeeze a place below what the voxels can show; that is eased."""
        pairs = zip(self.affines, self.displacements, strict=True)
        return [Warp(affine, self.region.grid, unfold(displacement.copy())) for affine, displacement in pairs]

    def _model(self, level: Level, states: np.ndarray) -> MarkovField:
        views = [self._view(level, atlas) for atlas in range(len(self.atlases))]
        voxels = changeable_voxels(level, views, states) if self.coupling else np.zeros(0, np.intp)
        measures = list(self.threads.map(partial(measure, level, states=states, voxels=voxels), views))
        nodes = None
        if self.coupling and len(voxels):
            nodes = voxel_nodes(level, voxels, measures, self.values, self.coupling.appearance, self.coupling.weight)
        smoothness = np.float32(self.smoothness) * level.smoothness(states)
        return MarkovField(np.stack([one.matching for one in measures]), smoothness, nodes)

    def _view(self, level: Level, index: int) -> View:
        atlas, warp = self.atlases[index], (self.affines[index], self.displacements[index])
        moving = level.moving(atlas, self.affines[index])
        in_image = level.positions(moving.grid, *warp)
        if not self.coupling:
            return View(moving.values, in_image)
        in_codes = in_image if moving is atlas else level.positions(atlas.grid, *warp)
        return View(moving.values, in_image, self.codes[index], in_codes)


class Effort(NamedTuple):
    """`matching` is the mean of ρ = 1 − max(local correlation, 0). The lower the `cost`, the better the atlas."""

    harmonic_energy: float
    matching: float

    @property
    def cost(self) -> float:
        return _HARMONIC_WEIGHT * self.harmonic_energy + self.matching


def stiff_effort(region: Scan, counted: np.ndarray, one: RegisteredAtlas) -> Effort:
    """Register on the coarse level alone, from the affine, and measure at the `counted` voxels of `region`."""
    atlas = prepare(one.atlas).volume
    descent = Descent(region, [atlas], [Warp(one.warp.affine)], _STIFFNESS)
    list(descent.rounds(SHRINKS[:1]))
    (warp,) = descent.warps()
    moved = interpolate(atlas.values, warp.positions(region.grid, atlas.grid))
    correlation = LocalCorrelation(region).at_voxels(moved)
    energy = harmonic_energy(warp.displacement_on(region.grid), region.grid.spacing)
    return Effort(float(energy[counted].mean()), 1 - float(correlation[counted].mean()))


def harmonic_energy(displacement: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """At each voxel, the squared Frobenius norm of the Jacobian of a displacement (3, ...) that is in voxels."""
    energy = np.zeros(displacement.shape[1:], np.float32)
    for along, length in zip(displacement, spacing, strict=True):
        for axis in np.flatnonzero(np.array(along.shape) > 1):
            energy += (np.gradient(along, axis=axis) * np.float32(length / spacing[axis])) ** 2
    return energy


def register_decoupled(region: Scan, atlas: Scan, start: Warp) -> Warp:
    """Deform `atlas` onto `region`, the part of the target that matters."""
    descent = Descent(region, [atlas], [start], resolve("coupled", {})["smoothness"])
    list(descent.rounds())
    return descent.warps()[0]
