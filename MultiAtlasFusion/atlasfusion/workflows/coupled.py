"""The method `coupled`, which carries on from the registration that `segment` has made."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from atlasfusion.errors import InputError, import_extra
from atlasfusion.fusion.ballot import Ballot
from atlasfusion.fusion.posteriors import decide
from atlasfusion.fusion.run import Fused, assemble, check_against_labels, check_needs, fuse_warped
from atlasfusion.fusion.table import resolve
from atlasfusion.io.library import Library
from atlasfusion.parallel import Pool
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.registered import Registered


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
    registered: Registered,
    library: Library,
    settings: Mapping[str, Any],
    posteriors: bool,
    cache: Cache,
    pool: Pool,
    progress: Progress,
) -> tuple[Registered, Fused]:
    """The best atlases with their refined warps, and the labels. The solver's last gap goes into the record."""
    check_coupled(settings, posteriors)
    check_against_labels(settings, [0, *library.structures])
    from atlasfusion.registration.coupled.store import forest_of
    from atlasfusion.registration.coupled.together import keep_best, label_posteriors, refine_together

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
    ballot = Ballot(warped)
    table = label_posteriors(registered, ballot, prior, settings)
    shape = warped.atlases[0].labels.shape
    return registered, assemble(ballot, shape, table, *decide(table, ballot), undecided, posteriors, details)


def _needs_forest(settings: Mapping[str, Any]) -> bool:
    return bool(settings["appearance"] and (settings["coupling"] or settings["then"] == "none"))
