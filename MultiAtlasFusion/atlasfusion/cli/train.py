"""`atlasfusion train`: tune a library on its own atlases."""

import argparse
from pathlib import Path
from typing import Any

from atlasfusion.cli.console import Console, format_table, printable
from atlasfusion.cli.options import add_library_arguments, add_resource_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("library", type=Path, metavar="LIBRARY", help="a folder of atlases, or a CSV of pairs")
    add_resource_arguments(parser)
    add_library_arguments(parser)


def shared_options(arguments: argparse.Namespace, console: Console) -> dict[str, Any]:
    """The keywords that `train` and `validate` have in common."""
    names = ("names", "exclude", "trust_image_geometry", "cache", "jobs", "scheduler")
    return {name: getattr(arguments, name) for name in names} | {"progress": console.listen}


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.workflows.train import train

    trained = train(arguments.library, **shared_options(arguments, console))
    lines = [printable(sentence) for sentence in trained.summary]
    if trained.model:
        rows = [(name, f"{dice:.4f}") for name, dice in trained.steps.items()]
        lines = [format_table(("Tried", "Left-out Dice"), rows), "", *lines, f"The model is in {trained.model}"]
    console.result(vars(trained) | {"model": trained.model and str(trained.model)}, "\n".join(lines))
    return 0
