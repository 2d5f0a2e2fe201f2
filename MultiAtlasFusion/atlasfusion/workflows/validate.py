"""Segment each atlas of a library from the others, and report how far the library can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from atlasfusion.errors import InputError, RunError
from atlasfusion.evaluation.findings import Findings
from atlasfusion.evaluation.report import output_files, write_report
from atlasfusion.fusion.table import DEFAULT_METHOD, resolve
from atlasfusion.io.atomic import check_output
from atlasfusion.io.formats import FilePath
from atlasfusion.io.groups import read_groups
from atlasfusion.io.library import Library, LibrarySource, open_library
from atlasfusion.io.problems import Problem, listing
from atlasfusion.leftovers import sweep_partials
from atlasfusion.parallel import open_pool
from atlasfusion.progress import Listener, Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.training.cases import Study
from atlasfusion.training.model import AUTO
from atlasfusion.training.space import MOST_ATLASES, build_space
from atlasfusion.training.storage import find_model
from atlasfusion.workflows.memory import fit_to_memory
from atlasfusion.workflows.plan import check_method
from atlasfusion.workflows.trials import bias_map, overlay, run_trial

_USUAL_METHODS = (DEFAULT_METHOD, "patch", "local-msd", "global-ncc", "staple", "sba", "majority")
_WORST_SHOWN = 3


@dataclass(frozen=True)
class Validated:
    report: Path
    summary: list[str]
    warnings: list[str]


def validate(
    library: LibrarySource,
    output: FilePath,
    *,
    methods: Sequence[str] | None = None,
    groups: FilePath | None = None,
    names: FilePath | None = None,
    exclude: Sequence[str] = (),
    trust_image_geometry: bool = False,
    cache: FilePath | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Listener | None = None,
) -> Validated:
    """Write `report.html` and its figures as CSV into the folder `output`.

    `methods` defaults to one of each family, and "auto" if the library is trained. `groups` is a CSV of each
    atlas's group.

        print(*validate("atlases", "report", methods=["joint", "majority"]).summary)
    """
    reporter, folder = Progress(progress), Path(output)
    reporter.report("Checking the library")
    opened = open_library(library, names=names, trust_image_geometry=trust_image_geometry, exclude=exclude)
    if len({atlas.fingerprint for atlas in opened.atlases}) < 2:
        raise InputError(opened.root or "The library", "has only one atlas, so none can be left out", "Add atlases")
    model, warnings = find_model(opened)
    for warning in (*opened.warnings, *warnings):
        reporter.warn(warning)
    chosen = _checked_methods(methods, model is not None)
    members = _checked_groups(groups, opened, reporter)
    check_output(folder, folder=True)
    for path in output_files(folder):
        check_output(path, [library, groups, names, *(file for atlas in opened.atlases for file in atlas.files)])

    store = Cache.open(cache)
    with open_pool(jobs, scheduler, reporter) as pool:
        pool = fit_to_memory(pool, opened, reporter, best=MOST_ATLASES, whole_targets=True)
        study = Study(opened, model.space if model else build_space(opened.atlases, store, pool, reporter), store)
        arguments = {atlas: (chosen, model and model.folds[study.fold(atlas)]) for atlas in study.held_out()}
        trials = study.each("Segmenting each atlas from the others", run_trial, arguments, pool, reporter)
        if not trials:
            raise RunError(
                "The library", "no atlas could be segmented from the others", "Check that all show one anatomy"
            )
        scores = {atlas.name: trial.scores for atlas, trial in trials.items()}
        findings = Findings(scores, chosen, opened.structures, members, len(opened.atlases), model is not None)
        results = {atlas: trial.results[findings.best] for atlas, trial in trials.items()}
        reporter.report("Mapping the bias")
        (bias,) = pool.map(bias_map, [(study, results)])
        worst = sorted(results, key=lambda atlas: findings.atlas_dice[atlas.name])[:_WORST_SHOWN]
        pictures = pool.map(overlay, [(atlas, results[atlas], opened.structures) for atlas in worst])
        overlays = dict(zip((atlas.name for atlas in worst), pictures, strict=True))
    sweep_partials(folder)
    return Validated(
        write_report(folder, findings, bias, overlays, reporter.warnings), findings.summary(), reporter.warnings
    )


def _checked_methods(methods: Sequence[str] | None, trained: bool) -> list[str]:
    if not methods:
        return [*([AUTO] if trained else []), *_USUAL_METHODS]
    chosen = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for method in chosen:
        if method != AUTO:
            check_method(method, resolve(method, {}), posteriors=False)
    return chosen


def _checked_groups(path: FilePath | None, library: Library, progress: Progress) -> Mapping[str, str]:
    if path is None:
        return {}
    problems: list[Problem] = []
    groups, names = read_groups(path, problems), [atlas.name for atlas in library.atlases]
    for problem in problems:
        progress.warn(str(problem))
    members = {name: groups[name] for name in names if name in groups}
    if len(set(members.values())) < 2:
        remedy = f"Give at least two groups, and name the atlases as the library does: {listing(names, 3)}"
        raise InputError(path, "does not divide the library's atlases into groups", remedy)
    if strangers := sorted(groups.keys() - members.keys()):
        progress.warn(f"{path}: the library has no atlas named {listing(strangers)}.")
    if without := [name for name in names if name not in members]:
        progress.warn(f"{path}: gives no group for {listing(without)}.")
    return members
