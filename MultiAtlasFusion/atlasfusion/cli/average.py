"""`atlasfusion average`: a mean image by grey-level shape averaging."""

import argparse
from pathlib import Path

from atlasfusion.cli.console import Console
from atlasfusion.errors import InputError
from atlasfusion.fusion.table import GREY_LEVELS, GREY_WINDOW, JOBS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help="scans on one grid, or a folder of them")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=".nrrd, .nii.gz, .nii or .mha")
    for parameter in (GREY_LEVELS, GREY_WINDOW):
        add(f"--{parameter.name}", default=parameter.default, metavar="N", help=f"{parameter.help} (%(default)s)")
    add("--jobs", metavar="N", help=JOBS.help)


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.io.atomic import check_output
    from atlasfusion.io.formats import output_format
    from atlasfusion.io.images import write_image
    from atlasfusion.workflows.fuse import grey_average, list_sources

    images = list_sources(arguments.images, "The images")
    if output_format(arguments.output) == ".seg.nrrd":
        raise InputError(arguments.output, "names a segmentation, and a mean image is none", "Use .nrrd or .nii.gz")
    check_output(arguments.output, images)
    mean = grey_average(
        images, levels=arguments.levels, window=arguments.window, jobs=arguments.jobs, progress=console.listen
    )
    write_image(mean, arguments.output)
    console.result({"output": str(arguments.output)}, f"Averaged {len(images)} scans into {arguments.output}")
    return 0
