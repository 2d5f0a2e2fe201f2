"""The coupled model on atlases that are already placed: rank them, refine them together, and label the voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from atlasfusion.errors import RunError
from atlasfusion.fusion.ballot import Ballot
from atlasfusion.grid import Box
from atlasfusion.parallel import LocalPool, Pool
from atlasfusion.progress import Progress
from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.coupled.forest import Prior
from atlasfusion.registration.coupled.ranking import stiff_effort
from atlasfusion.registration.coupled.rounds import ROUNDS, SHRINKS, Coupling, Descent
from atlasfusion.registration.coupled.terms import FULL_TRUST, near_other_labels, trust_of
from atlasfusion.registration.judge import union
from atlasfusion.registration.outcomes import Failure
from atlasfusion.registration.prepared import PreparedAtlas, prepare
from atlasfusion.registration.registered import Registered, RegisteredAtlas
from atlasfusion.registration.sampling import inside, interpolate
from atlasfusion.registration.tasks import describe, refined_box
from atlasfusion.registration.warp import Warp

Settings = Mapping[str, Any]

_RANKED_VOXELS = 3  # Atlases are ranked by their match within the labels, and this far around.
_TEMPERATURE_VOTES = 0.5  # Sets how soft the posteriors are, and never which label wins.


def keep_best(registered: Registered, count: int, pool: Pool, progress: Progress) -> tuple[Registered, dict[str, Any]]:
    """The `count` best atlases, and what each was ranked by."""
    if len(registered.atlases) <= count:
        return registered, {}
    names = [one.atlas.name for one in registered.atlases]
    labelled = np.logical_or.reduce([one.labels != 0 for one in registered.atlases])
    counted = labelled | near_other_labels([labelled], np.full(3, _RANKED_VOXELS))
    task = partial(stiff_effort, registered.target.volume.crop(registered.box), counted)
    efforts = dict(
        zip(names, progress.track("Ranking atlases", pool.map(task, registered.atlases), names), strict=True)
    )
    ranked = sorted(names, key=lambda name: (efforts[name].cost, name))
    kept = [one for one in registered.atlases if one.atlas.name in ranked[:count]]
    record = registered.record | {"not_selected": [*registered.record["not_selected"], *ranked[count:]]}
    return replace(registered, atlases=kept, record=record), {name: efforts[name]._asdict() for name in ranked}


def refine_together(
    registered: Registered, prior: Prior | None, settings: Settings, jobs: int, progress: Progress
) -> tuple[Registered, list[dict[str, Any]]]:
    """The atlases with their refined warps, and the solver's account of each round."""
    # In an order of their own, because sums round differently in another.
    atlases = sorted(registered.atlases, key=lambda one: (one.atlas.fingerprint, one.atlas.name))
    # With no coupling the field falls apart into one for each atlas.
    groups = [atlases] if settings["coupling"] else [[one] for one in atlases]
    refined: dict[str, RegisteredAtlas] = {}
    accounts = []
    for group in groups:
        prepared = [prepare(one.atlas) for one in group]
        descent = _descent(registered, group, prepared, prior, settings, jobs)
        turns = [f"round {turn + 1}" for turn in range(ROUNDS * len(SHRINKS))]
        accounts.append(list(progress.track("Registering and segmenting together", descent.rounds(), turns)))
        moved = LocalPool(jobs).map(partial(_moved, registered), zip(group, prepared, descent.warps(), strict=True))
        refined |= {one.atlas.name: one for one in moved}
    rounds = [
        {key: (max if key == "iterations" else sum)(part[key] for part in parts) for key in parts[0]}
        for parts in zip(*accounts, strict=True)
    ]
    return replace(registered, atlases=[refined[one.atlas.name] for one in registered.atlases]), rounds


def label_posteriors(
    registered: Registered, ballot: Ballot, prior: Prior | None, settings: Settings
) -> sparse.csr_array:
    """For the disputed voxels, the Gibbs distribution of each voxel's node with the warps held as they are."""
    region = registered.target.volume.crop(registered.box)
    correlation, count = LocalCorrelation(region), len(ballot.voxels)
    trust = np.empty(ballot.votes.shape)
    for row, one in enumerate(registered.atlases):
        atlas = prepare(one.atlas)
        moved = interpolate(atlas.volume.values, one.warp.positions(region.grid, atlas.grid))
        trust[row] = trust_of(correlation.at_voxels(moved).take(ballot.voxels))
    heard = ballot.votes != ballot.abstention
    cells = np.nonzero(heard)[1], ballot.votes[heard].astype(np.intp)
    table = sparse.csr_array((trust[heard], cells), (count, len(ballot.values)))
    if not count:
        return table
    starts, sizes = table.indptr[:-1], np.diff(table.indptr)
    indices = np.array(np.unravel_index(np.repeat(ballot.voxels, sizes), ballot.shape))
    costs = _appearance(prior, settings["appearance"], registered.box, indices, ballot.values[table.indices])
    costs -= settings["coupling"] / FULL_TRUST * table.data
    costs -= np.repeat(np.minimum.reduceat(costs, starts), sizes)
    shares = np.exp(-costs / (settings["appearance"] + _TEMPERATURE_VOTES * settings["coupling"]))
    table.data = shares / np.repeat(np.add.reduceat(shares, starts), sizes)
    return table


def _descent(
    registered: Registered,
    group: Sequence[RegisteredAtlas],
    prepared: Sequence[PreparedAtlas],
    prior: Prior | None,
    settings: Settings,
    jobs: int,
) -> Descent:
    target, starts = registered.target, [one.warp for one in group]
    boxes = [refined_box(target, atlas, start.affine) for atlas, start in zip(prepared, starts, strict=True)]
    box = union([own or registered.box for own in boxes])
    coupling = None
    if settings["coupling"]:
        appearance = partial(_appearance, prior, settings["appearance"], box)
        coupling = Coupling(settings["coupling"], [atlas.labels for atlas in prepared], appearance)
    volumes = [atlas.volume for atlas in prepared]
    return Descent(target.volume.crop(box), volumes, starts, settings["smoothness"], coupling, jobs)


def _appearance(prior: Prior | None, weight: float, box: Box, indices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    if prior is None:
        return np.zeros(len(labels))
    return weight * prior.costs(indices + np.array([[axis.start] for axis in box]), labels)


def _moved(registered: Registered, item: tuple[RegisteredAtlas, PreparedAtlas, Warp]) -> RegisteredAtlas:
    one, atlas, warp = item
    match = describe(registered.target, atlas, warp)
    if isinstance(match, Failure):
        cause = f"the coupled registration failed, as {match.reason}"
        raise RunError(one.atlas.name, cause, "Leave this atlas out, or choose another method")
    positions = match.warp.positions(registered.grid, atlas.grid)
    image, reach = interpolate(atlas.image, positions), inside(atlas.grid.shape, positions)
    return replace(one, warp=match.warp, labels=match.labels_in(registered.box), image=image, reach=reach)
