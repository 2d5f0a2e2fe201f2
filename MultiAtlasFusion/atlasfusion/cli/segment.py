"""`atlasfusion segment`: register atlases to one scan or a cohort, and fuse their labels."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from atlasfusion.cli import options
from atlasfusion.cli.console import Console, structure_table
from atlasfusion.cli.options import add_library_arguments, add_resource_arguments
from atlasfusion.errors import InputError
from atlasfusion.io.formats import FORMATS, extension, output_format, stem
from atlasfusion.progress import Progress
from atlasfusion.registration.presets import PRESETS
from atlasfusion.runtime.cluster import open_pool

if TYPE_CHECKING:
    from atlasfusion.io.label_maps import LabelMap
    from atlasfusion.result import Result
    from atlasfusion.workflows.segment import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("targets", nargs="+", type=Path, metavar="TARGET", help="a scan, a DICOM folder, or a folder of either")
    add("--atlases", type=Path, required=True, metavar="LIBRARY", help="a folder of atlases, or a CSV of pairs")
    formats = ", ".join(FORMATS)
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=f"a file ({formats}), or a cohort's folder")
    add("--format", type=_dotted, choices=FORMATS, metavar="EXT", help="of a cohort's results; .seg.nrrd by default")
    add("--reference", type=Path, metavar="LABELS", help="true labels, or a folder of them, for Dice and MASD")
    options.add_fusion_arguments(parser)

    group = parser.add_argument_group("registration")
    choice = group.add_mutually_exclusive_group().add_argument
    presets = "; ".join(f"{preset.name}: {preset.summary}" for preset in PRESETS.values())
    choice("--registration", default="default", metavar="PRESET", help=presets)
    choice("--parameter-file", type=Path, action="append", metavar="FILE", help="an elastix file; repeat for stages")
    add = group.add_argument
    add("--best", metavar="N", help="keep only the N atlases that match best after the affine stage")
    add("--region", type=Path, metavar="MASK", help="segment only where this image is not zero")
    add("--export", type=Path, metavar="DIR", help="also write the warped atlases and their transforms")
    add_resource_arguments(parser)
    add_library_arguments(parser)


def _dotted(text: str) -> str:
    return f".{text.lower().lstrip('.')}"


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.library.library import open_library
    from atlasfusion.workflows.segment import Plan

    progress, cohort = Progress(console.listen), _is_cohort(arguments)
    if not cohort and arguments.format not in (None, output_format(arguments.output)):
        raise InputError(arguments.output, f"is not a {arguments.format} file", "Leave out --format for one target")
    progress.report("Checking the library")
    library = open_library(
        arguments.atlases,
        names=arguments.names,
        trust_image_geometry=arguments.trust_image_geometry,
        exclude=arguments.exclude,
    )
    plan = Plan.checked(
        library,
        arguments.method,
        options.settings_from(arguments),
        arguments.parameter_file or arguments.registration,
        arguments.best,
        options.wants_posteriors(arguments),
        arguments.cache,
    )
    inputs = [arguments.atlases, *(file for atlas in library.atlases for file in atlas.files)]
    inputs += filter(None, [arguments.names, *(arguments.parameter_file or ())])
    if cohort:
        from atlasfusion.cli.cohort import run_cohort

        return run_cohort(arguments, plan, inputs, console, progress)
    _run_one(arguments, plan, inputs, console, progress)
    return 0


def _is_cohort(arguments: argparse.Namespace) -> bool:
    """Also for one scan whose output is clearly a folder, as when a wildcard happens to match only once."""
    from atlasfusion.workflows.cohort import is_folder_of_scans

    into_folder = not extension(arguments.output) and (arguments.format or arguments.output.is_dir())
    return bool(len(arguments.targets) > 1 or is_folder_of_scans(arguments.targets[0]) or into_folder)


def _run_one(
    arguments: argparse.Namespace, plan: "Plan", shared: list[Path], console: Console, progress: Progress
) -> None:
    from atlasfusion.io.atomic import check_output
    from atlasfusion.io.labels import read_labels
    from atlasfusion.runtime.temporary import sweep_beside
    from atlasfusion.workflows.cohort import match_by_name
    from atlasfusion.workflows.segment import segment_target

    (target,) = arguments.targets
    name = stem(target)
    truth, region = (match_by_name(path, [name]).get(name) for path in (arguments.reference, arguments.region))
    inputs = [target, truth, region, *shared]
    check_output(arguments.output, inputs)
    options.check_outputs(arguments, inputs)
    reference = read_labels(truth) if truth else None
    sweep_beside(filter(None, (arguments.output, arguments.uncertainty, arguments.posteriors, arguments.export)))

    with open_pool(arguments.jobs, arguments.scheduler, progress) as pool:
        result = segment_target(target, plan, pool, progress, region=region, export=arguments.export)
    result.save(arguments.output)
    options.save_maps(result, arguments)
    show_result(result, reference, arguments.output, console)


def show_result(result: "Result", reference: "LabelMap | None", output: Path, console: Console, more: str = "") -> None:
    from atlasfusion.evaluation.cohort_report import structure_rows

    rows, warnings = structure_rows(result, reference)
    for warning in warnings:
        console.listen({"event": "warning", "message": warning})
    method, count = result.record["method"], len(result.record["atlases"])
    data: dict[str, Any] = {"output": str(output), "method": method, "warnings": result.warnings + warnings}
    summary = f"Fused {count} {'atlas' if count == 1 else 'atlases'} by {method} into {output}{more}"
    data |= {"record": result.record, "details": result.details, "structures": rows}
    console.result(data, f"{structure_table(rows)}\n\n{summary}")
