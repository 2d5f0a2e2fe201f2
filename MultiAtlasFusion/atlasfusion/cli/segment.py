"""`atlasfusion segment`: register atlases to a scan and fuse their labels."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from atlasfusion.cli import outputs
from atlasfusion.cli.console import Console
from atlasfusion.cli.resources import add_resource_arguments
from atlasfusion.cli.tables import structure_table
from atlasfusion.registration.presets import PRESETS

if TYPE_CHECKING:
    from atlasfusion.io.labelmaps import LabelMap
    from atlasfusion.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("targets", nargs="+", type=Path, metavar="TARGET", help="a scan, or a folder with one DICOM series")
    add("--atlases", type=Path, required=True, metavar="LIBRARY", help="a folder of atlases, or a CSV of pairs")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=".seg.nrrd, .nrrd, .nii.gz, .nii or .mha")
    add("--reference", type=Path, metavar="LABELS", help="the target's true labels, to measure Dice and MASD against")
    outputs.add_fusion_arguments(parser)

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

    add = parser.add_argument_group("library").add_argument
    add("--exclude", action="append", default=[], metavar="ATLAS", help="leave out the atlas of this name")
    add("--names", type=Path, metavar="TABLE", help="a table of the labels' names and colours")
    add("--trust-image-geometry", action="store_true", help="give labels that lost their position their image's")


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.io.atomic import check_output
    from atlasfusion.io.formats import output_format
    from atlasfusion.io.labelmaps import read_labels
    from atlasfusion.io.library import open_library
    from atlasfusion.parallel import open_pool
    from atlasfusion.progress import Progress
    from atlasfusion.workflows.segment import Plan, segment_target

    (target,) = arguments.targets
    progress = Progress(console.listen)
    output_format(arguments.output)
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
        outputs.settings_from(arguments),
        arguments.parameter_file or arguments.registration,
        arguments.best,
        outputs.wants_posteriors(arguments),
        arguments.cache,
    )
    inputs = [target, arguments.reference, arguments.region, *(file for one in library.atlases for file in one.files)]
    check_output(arguments.output, inputs)
    outputs.check_outputs(arguments, inputs)
    reference = read_labels(arguments.reference) if arguments.reference else None

    with open_pool(arguments.jobs, arguments.scheduler, progress) as pool:
        result = segment_target(target, plan, pool, progress, region=arguments.region, export=arguments.export)
    result.save(arguments.output)
    outputs.save_maps(result, arguments)
    show_result(result, reference, arguments.output, console)
    return 0


def show_result(result: "Result", reference: "LabelMap | None", output: Path, console: Console, more: str = "") -> None:
    from atlasfusion.evaluation.compare import evaluate, volumes

    rows = volumes(result.labels, result.structures) if reference is None else evaluate(result, reference).structures
    method, count = result.record["method"], len(result.record["atlases"])
    data: dict[str, Any] = {"output": str(output), "method": method, "warnings": result.warnings}
    summary = f"Fused {count} {'atlas' if count == 1 else 'atlases'} by {method} into {output}{more}"
    data |= {"record": result.record, "details": result.details, "structures": rows}
    console.result(data, f"{structure_table(rows)}\n\n{summary}")
