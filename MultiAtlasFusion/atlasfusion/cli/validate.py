"""`atlasfusion validate`: report how well a library segments its own atlases."""

import argparse
from pathlib import Path

from atlasfusion.cli import train
from atlasfusion.cli.console import Console, printable
from atlasfusion.fusion.table import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    train.add_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for report.html and its tables")
    add("--methods", nargs="+", metavar="M", help=f"auto, {', '.join(METHODS)}; by default one of each family")
    add("--groups", type=Path, metavar="CSV", help="each atlas's group, for Cohen's d of the volumes")


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.workflows.validate import validate

    options = train.shared_options(arguments, console)
    validated = validate(
        arguments.library, arguments.output, methods=arguments.methods, groups=arguments.groups, **options
    )
    lines = [*map(printable, validated.summary), f"The report is in {validated.report}"]
    console.result(vars(validated) | {"report": str(validated.report)}, "\n".join(lines))
    return 0
