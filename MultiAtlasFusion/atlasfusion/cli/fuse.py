"""`atlasfusion fuse`: fuse label maps that already lie on one grid."""

import argparse
from pathlib import Path

from atlasfusion.cli import options
from atlasfusion.cli.console import Console, structure_table
from atlasfusion.fusion.table import JOBS, resolve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--labels", nargs="+", action="extend", required=True, metavar="L", help="label maps, or a folder of them")
    add("--images", nargs="+", action="extend", metavar="I", help="their scans in the same order, or a folder")
    add("--target", metavar="T", help="the scan to segment; methods that compare intensities need it and --images")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=".seg.nrrd, .nrrd, .nii.gz, .nii or .mha")
    options.add_fusion_arguments(parser)
    add("--jobs", metavar="N", help=JOBS.help)


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.evaluation.metrics import volumes
    from atlasfusion.io.atomic import check_output
    from atlasfusion.io.formats import output_format
    from atlasfusion.workflows.fuse import fuse, list_sources, pick_method

    method = pick_method(arguments.method, bool(arguments.images))
    settings = resolve(method, options.settings_from(arguments))
    inputs = list_sources([*arguments.labels, *(arguments.images or [])], "The label maps")
    output_format(arguments.output)
    check_output(arguments.output, [*inputs, arguments.target])
    options.check_outputs(arguments, [*inputs, arguments.target])

    result = fuse(
        arguments.labels,
        images=arguments.images,
        target=arguments.target,
        method=method,
        posteriors=options.wants_posteriors(arguments),
        jobs=arguments.jobs,
        progress=console.listen,
        **settings,
    )
    options.save_maps(result, arguments)
    result.save(arguments.output)

    rows = volumes(result.labels, result.structures)
    data = {"output": str(arguments.output), "method": method, "warnings": result.warnings, "record": result.record}
    summary = f"Fused {len(result.record['atlases'])} label maps by {method} into {arguments.output}"
    console.result({**data, "details": result.details, "structures": rows}, f"{structure_table(rows)}\n\n{summary}")
    return 0
