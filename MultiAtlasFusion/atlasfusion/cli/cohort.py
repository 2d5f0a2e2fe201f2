"""`atlasfusion segment` with several targets: the options that name a file for one target name a folder here."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from atlasfusion.cli import options
from atlasfusion.cli.console import Console, printable
from atlasfusion.errors import InputError
from atlasfusion.evaluation.cohort_report import TargetOutcome, tally, write_page, write_table
from atlasfusion.io.atomic import check_output
from atlasfusion.io.formats import FORMATS, extension
from atlasfusion.progress import Progress
from atlasfusion.runtime.cluster import open_pool
from atlasfusion.runtime.temporary import sweep_beside
from atlasfusion.workflows.cohort import Member, find_targets, is_folder_of_scans, match_by_name, segment_cohort
from atlasfusion.workflows.segment import Plan


def run_cohort(
    arguments: argparse.Namespace, plan: Plan, inputs: Sequence[Path], console: Console, progress: Progress
) -> int:
    """`inputs` are the files that all targets share."""
    table, page = arguments.output / "summary.csv", arguments.output / "summary.html"
    _check_folders(arguments)
    members = _members(arguments, progress)
    _check_files(members, [table, page], inputs)
    sweep_beside(path for member in members for path in member.written)

    with open_pool(arguments.jobs, arguments.scheduler, progress) as pool:
        outcomes = segment_cohort(members, plan, pool, progress)
    if arguments.reference:
        note = f"{arguments.reference} has no reference of this name."
        outcomes = [
            outcome if member.reference or outcome.exit_code else replace(outcome, warnings=(*outcome.warnings, note))
            for member, outcome in zip(members, outcomes, strict=True)
        ]
    write_table(table, outcomes)
    write_page(page, outcomes, plan.library.structures, table)
    _show(outcomes, table, page, console, progress)
    return min((one.exit_code for one in outcomes if one.exit_code), default=0)


def _check_folders(arguments: argparse.Namespace) -> None:
    for folder in filter(None, (arguments.output, arguments.uncertainty, arguments.posteriors, arguments.export)):
        if extension(folder):
            raise InputError(folder, "names one file, and there are several targets", "Give a folder")
        check_output(folder, folder=True)
    # A later run would take these for targets; it passes over .seg.nrrd.
    scan_like = [arguments.uncertainty, arguments.output if arguments.format not in (None, FORMATS[0]) else None]
    for folder in filter(None, scan_like):
        if folder.exists() and any(is_folder_of_scans(path) and folder.samefile(path) for path in arguments.targets):
            raise InputError(folder, "is the folder of the targets", "Choose another output")
    options.check_outputs(argparse.Namespace(**vars(arguments) | {"uncertainty": None}), [])


def _members(arguments: argparse.Namespace, progress: Progress) -> list[Member]:
    targets = find_targets(arguments.targets, progress)
    references, regions = (match_by_name(path, targets) for path in (arguments.reference, arguments.region))
    if arguments.region and (missing := [name for name in targets if name not in regions]):
        raise InputError(arguments.region, f"has no region for the target {missing[0]}", "Give one for each target")
    if arguments.reference and len(references) < len(targets):
        progress.warn(f"{arguments.reference} has references for {len(references)} of {len(targets)} targets.")
    members = []
    for name, target in targets.items():
        maps = argparse.Namespace(
            uncertainty=arguments.uncertainty and arguments.uncertainty / f"{name}_uncertainty.nrrd",
            posteriors=arguments.posteriors and arguments.posteriors / name,
            posterior_of=arguments.posterior_of,
        )
        export = arguments.export and arguments.export / name
        paths = tuple(filter(None, (maps.uncertainty, maps.posteriors, export)))
        member = Member(
            name,
            target,
            arguments.output / f"{name}{arguments.format or FORMATS[0]}",
            references.get(name),
            regions.get(name),
            export,
            paths,
            repr(([str(path.resolve()) for path in paths], maps.posterior_of)),
            partial(options.save_maps, arguments=maps),
        )
        members.append(member)
    return members


def _check_files(members: Sequence[Member], summaries: Sequence[Path], shared: Sequence[Path]) -> None:
    """No target's result may replace an input of any target. Files are looked up, as there may be thousands."""

    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    own = [path for one in members for path in (one.target, one.reference, one.region) if path]
    inputs = {identity(path): path for path in (*shared, *own) if path.exists()}
    for path in (*summaries, *(path for member in members for path in member.written)):
        if path.exists() and identity(path) in inputs:
            check_output(path, [inputs[identity(path)]])
    for path in summaries:
        check_output(path)


def _show(outcomes: Sequence[TargetOutcome], table: Path, page: Path, console: Console, progress: Progress) -> None:
    targets = [
        {
            "name": one.name,
            "output": None if one.status == "failed" else str(one.output),
            "status": one.status,
            "message": one.message,
            "doubtful": one.doubtful,
        }
        for one in outcomes
    ]
    data = {"output": str(table.parent), "summary_csv": str(table), "summary_html": str(page), "targets": targets}
    failures = [printable(f"Failed: {one.name}. {one.message}") for one in outcomes if one.status == "failed"]
    lines = [*failures, tally(outcomes), f"Table: {table}", f"Thumbnails: {page}"]
    console.result(data | {"warnings": progress.warnings}, "\n".join(lines))
