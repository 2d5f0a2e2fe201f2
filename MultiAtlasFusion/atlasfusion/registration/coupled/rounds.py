"""Rounds of the coupled model, from coarse to fine, each composed with those before it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from atlasfusion.fusion.ballot import distinct
from atlasfusion.parallel import LocalPool
from atlasfusion.registration.coupled.model import Model
from atlasfusion.registration.coupled.solver import solve
from atlasfusion.registration.coupled.terms import Appearance, Level, View, changeable_voxels, measure, voxel_nodes
from atlasfusion.registration.dense import unfold
from atlasfusion.registration.volume import Volume
from atlasfusion.registration.warp import Warp, compose

SHRINKS = (2, 1)  # Control points 10, then 5 voxels apart.
ROUNDS = 5
_FIRST_REACH = 0.4  # In point spacings. Up to this a cubic B-spline cannot fold (Choi and Lee 2000).
_REACH_FACTOR = 0.66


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
        region: Volume,
        atlases: Sequence[Volume],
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
            self.values = np.unique(np.concatenate([distinct(labels) for labels in coupling.labels]))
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

    def _model(self, level: Level, states: np.ndarray) -> Model:
        views = [self._view(level, atlas) for atlas in range(len(self.atlases))]
        voxels = changeable_voxels(level, views, states) if self.coupling else np.zeros(0, np.intp)
        measures = list(self.threads.map(partial(measure, level, states=states, voxels=voxels), views))
        nodes = None
        if self.coupling and len(voxels):
            nodes = voxel_nodes(level, voxels, measures, self.values, self.coupling.appearance, self.coupling.weight)
        smoothness = np.float32(self.smoothness) * level.smoothness(states)
        return Model(np.stack([one.matching for one in measures]), smoothness, nodes)

    def _view(self, level: Level, index: int) -> View:
        atlas, warp = self.atlases[index], (self.affines[index], self.displacements[index])
        moving = level.moving(atlas, self.affines[index])
        in_image = level.positions(moving.grid, *warp)
        if not self.coupling:
            return View(moving.values, in_image)
        in_codes = in_image if moving is atlas else level.positions(atlas.grid, *warp)
        return View(moving.values, in_image, self.codes[index], in_codes)
