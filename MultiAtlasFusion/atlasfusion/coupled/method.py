"""The coupled model on atlases that are already placed: rank them, refine them together, and label the voxels.

The method `coupled`, which carries on from the registration that `segment` has made.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from atlasfusion.coupled.energy import FULL_TRUST, near_other_labels, trust_of
from atlasfusion.coupled.forest import Prior
from atlasfusion.coupled.optimization import ROUNDS, SHRINKS, Coupling, Descent, stiff_effort
from atlasfusion.errors import InputError, RunError, import_extra
from atlasfusion.fusion.posteriors import decide
from atlasfusion.fusion.run import Fused, assemble, check_against_labels, check_needs, fuse_warped
from atlasfusion.fusion.table import METHODS, UNDECIDED, Method, Parameter, resolve
from atlasfusion.fusion.votes import VoteTable
from atlasfusion.grid import Box
from atlasfusion.library.library import Library
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.pairwise import FailedRegistration, describe, refined_box
from atlasfusion.registration.quality import union
from atlasfusion.registration.registered import RegisteredAtlas, RegisteredLibrary
from atlasfusion.registration.scans import PreparedAtlas, prepare
from atlasfusion.registration.warp import Warp, inside, interpolate
from atlasfusion.runtime.threads import LocalPool, Pool

_FUSION_METHODS = [name for name, method in METHODS.items() if not method.needs_registration]
DECLARATIONS = (
    Method(
        "coupled",
        "registration and segmentation solved together, with a random forest as the prior",
        "When the warped atlases must agree with each other too. It trains on first use, and needs the extras.",
        (
            Parameter("keep", int, 10, "how many atlases to keep, by harmonic energy and matching cost", 1, 30),
            # The three weights are relative to the matching term's, which is 1.
            Parameter("smoothness", float, 0.03, "weight of the smoothness of each atlas's warp", 0, 100),
            Parameter("appearance", float, 0.5, "weight of the random forest; at 0 none is trained", 0, 100),
            Parameter("coupling", float, 0.5, "weight of the atlases' agreement with the segmentation", 0, 100),
            Parameter(
                "then", str, "none", "method that fuses the refined warps instead", choices=("none", *_FUSION_METHODS)
            ),
            UNDECIDED,
        ),
        needs_images=True,
        needs_registration=True,
    ),
)

Settings = Mapping[str, Any]

_RANKED_VOXELS = 3  # Atlases are ranked by their match within the labels, and this far around.
_TEMPERATURE_VOTES = 0.5  # Sets how soft the posteriors are, and never which label wins.


def keep_best(
    registered: RegisteredLibrary, count: int, pool: Pool, progress: Progress
) -> tuple[RegisteredLibrary, dict[str, Any]]:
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
    registered: RegisteredLibrary, prior: Prior | None, settings: Settings, jobs: int, progress: Progress
) -> tuple[RegisteredLibrary, list[dict[str, Any]]]:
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
    registered: RegisteredLibrary, vote_table: VoteTable, prior: Prior | None, settings: Settings
) -> sparse.csr_array:
    """For the disputed voxels, the Gibbs distribution of each voxel's node with the warps held as they are."""
    region = registered.target.volume.crop(registered.box)
    correlation, count = LocalCorrelation(region), len(vote_table.voxels)
    trust = np.empty(vote_table.votes.shape)
    for row, one in enumerate(registered.atlases):
        atlas = prepare(one.atlas)
        moved = interpolate(atlas.volume.values, one.warp.positions(region.grid, atlas.grid))
        trust[row] = trust_of(correlation.at_voxels(moved).take(vote_table.voxels))
    heard = vote_table.votes != vote_table.abstention
    cells = np.nonzero(heard)[1], vote_table.votes[heard].astype(np.intp)
    table = sparse.csr_array((trust[heard], cells), (count, len(vote_table.values)))
    if not count:
        return table
    starts, sizes = table.indptr[:-1], np.diff(table.indptr)
    indices = np.array(np.unravel_index(np.repeat(vote_table.voxels, sizes), vote_table.shape))
    costs = _appearance(prior, settings["appearance"], registered.box, indices, vote_table.values[table.indices])
    costs -= settings["coupling"] / FULL_TRUST * table.data
    costs -= np.repeat(np.minimum.reduceat(costs, starts), sizes)
    shares = np.exp(-costs / (settings["appearance"] + _TEMPERATURE_VOTES * settings["coupling"]))
    table.data = shares / np.repeat(np.add.reduceat(shares, starts), sizes)
    return table


def _descent(
    registered: RegisteredLibrary,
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


def _moved(registered: RegisteredLibrary, item: tuple[RegisteredAtlas, PreparedAtlas, Warp]) -> RegisteredAtlas:
    one, atlas, warp = item
    match = describe(registered.target, atlas, warp)
    if isinstance(match, FailedRegistration):
        cause = f"the coupled registration failed, as {match.reason}"
        raise RunError(one.atlas.name, cause, "Leave this atlas out, or choose another method")
    positions = match.warp.positions(registered.grid, atlas.grid)
    image, reach = interpolate(atlas.image, positions), inside(atlas.grid.shape, positions)
    return replace(one, warp=match.warp, labels=match.labels_in(registered.box), image=image, reach=reach)


def check_coupled(settings: Mapping[str, Any], posteriors: bool) -> None:
    """Refuse, before any long work, what cannot run."""
    if settings["then"] != "none":
        following = resolve(settings["then"], {})
        check_needs(settings["then"], following, has_images=True, has_transforms=True, posteriors=posteriors)
    elif not settings["appearance"] and not settings["coupling"]:
        remedy = "Give one of them a weight, or let another method label the voxels, as in then=majority"
        raise InputError("coupled", "with appearance and coupling both 0, nothing decides the labels", remedy)
    import_extra("numba", "numba", "The method coupled")
    if _needs_forest(settings):
        import_extra("sklearn", "scikit-learn", "The method coupled")


def fuse_coupled(
    registered: RegisteredLibrary,
    library: Library,
    settings: Mapping[str, Any],
    posteriors: bool,
    cache: Cache,
    pool: Pool,
    progress: Progress,
) -> tuple[RegisteredLibrary, Fused]:
    """The best atlases with their refined warps, and the labels. The solver's last gap goes into the record."""
    check_coupled(settings, posteriors)
    check_against_labels(settings, [0, *library.structures])
    from atlasfusion.coupled.forest import forest_of

    if registered.record["preset"] == "multimodal":
        progress.warn("The method coupled compares intensities, which misleads it on atlases of another modality.")
    registered, ranking = keep_best(registered, settings["keep"], pool, progress)
    prior = None
    if _needs_forest(settings):
        forest = forest_of(library, cache, pool, progress)
        progress.report("Applying the forest")
        prior = forest.prior(registered, pool.jobs)
    registered, rounds = refine_together(registered, prior, settings, pool.jobs, progress)
    outcome = {key: rounds[-1][key] for key in ("energy", "gap")}
    registered = replace(registered, record=registered.record | {"coupled": outcome})
    details = outcome | {"rounds": rounds, "ranking": ranking}

    warped, undecided = registered.for_fusion(), settings["undecided"]
    if settings["then"] != "none":
        fused = fuse_warped(
            warped, settings["then"], {"undecided": undecided}, posteriors=posteriors, jobs=pool.jobs, progress=progress
        )
        return registered, replace(fused, details=fused.details | details)
    vote_table = VoteTable(warped)
    table = label_posteriors(registered, vote_table, prior, settings)
    shape = warped.atlases[0].labels.shape
    return registered, assemble(vote_table, shape, table, *decide(table, vote_table), undecided, posteriors, details)


def _needs_forest(settings: Mapping[str, Any]) -> bool:
    return bool(settings["appearance"] and (settings["coupling"] or settings["then"] == "none"))
