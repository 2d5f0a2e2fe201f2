"""The commands on an atlas library: `check`, `train` and `validate`."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from atlasfusion.cli import options
from atlasfusion.cli.console import Console, format_table, printable
from atlasfusion.cli.options import InputFile
from atlasfusion.fusion.table import METHODS
from atlasfusion.runtime.failures import EXIT_BAD_INPUT


def add_check_arguments(parser: argparse.ArgumentParser) -> None:
    """The library, and how to open it."""
    parser.add_argument("library", action=InputFile, metavar="LIBRARY", help="a folder of atlases, or a CSV of pairs")
    options.add_library_arguments(parser)


def run_check(arguments: argparse.Namespace, console: Console) -> int:
    """Print the structures and every problem. Exits as for bad input if one of them would spoil a run."""
    from atlasfusion.library.check import with_scan_problems
    from atlasfusion.library.library import survey

    library, problems = survey(arguments.library, **options.library_keywords(arguments))
    problems = with_scan_problems(library, problems, console.listen)
    structures, fatal = library.named_structures.values(), sum(problem.fatal for problem in problems)
    data = {
        "atlases": [{"name": one.name, "image": str(one.image), "labels": str(one.labels)} for one in library.atlases],
        "structures": [{"label": one.label, "name": one.name, "color": list(one.color)} for one in structures],
        "problems": [asdict(problem) for problem in problems],
    }
    present = [set(atlas.values.values()) for atlas in library.atlases]
    rows = [[str(one.label), one.name, str(sum(one.label in values for values in present))] for one in structures]
    verdict = "Mend the errors before a run." if fatal else "The library is ready."
    counts = (
        (len(library.atlases), "usable atlas", "es"),
        (fatal, "error", "s"),
        (len(problems) - fatal, "warning", "s"),
    )
    parts = [
        format_table(["Label", "Structure", "Atlases"], rows, text_columns=(1,)) if rows else "",
        "\n".join(f"{'error' if problem.fatal else 'warning'}: {printable(str(problem))}" for problem in problems),
        ", ".join(f"{count} {noun}{'' if count == 1 else plural}" for count, noun, plural in counts) + f". {verdict}",
    ]
    console.result(data, "\n\n".join(filter(None, parts)))
    return EXIT_BAD_INPUT if fatal else 0


def add_train_arguments(parser: argparse.ArgumentParser) -> None:
    """The library, and where the work runs."""
    parser.add_argument("library", action=InputFile, metavar="LIBRARY", help="a folder of atlases, or a CSV of pairs")
    options.add_resource_arguments(parser)
    options.add_library_arguments(parser)


def _shared_keywords(arguments: argparse.Namespace, console: Console) -> dict[str, Any]:
    resources = {name: getattr(arguments, name) for name in ("cache", "jobs", "scheduler")}
    return options.library_keywords(arguments) | resources | {"progress": console.listen}


def run_train(arguments: argparse.Namespace, console: Console) -> int:
    """Train, and print what was tried and chosen."""
    from atlasfusion.workflows.train import train

    trained = train(arguments.library, **_shared_keywords(arguments, console))
    lines = [printable(sentence) for sentence in trained.summary]
    if trained.model:
        rows = [(name, f"{dice:.4f}") for name, dice in trained.steps.items()]
        lines = [format_table(("Tried", "Left-out Dice"), rows), "", *lines, f"The model is in {trained.model}"]
    console.result(vars(trained) | {"model": trained.model and str(trained.model)}, "\n".join(lines))
    return 0


def add_validate_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of `train`, the report's folder, and what to compare."""
    add_train_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for report.html and its tables")
    add("--methods", nargs="+", metavar="M", help=f"auto, {', '.join(METHODS)}; by default one of each family")
    add("--groups", action=InputFile, metavar="CSV", help="each atlas's group, for Cohen's d of the volumes")


def run_validate(arguments: argparse.Namespace, console: Console) -> int:
    """Write the report, and print its findings."""
    from atlasfusion.workflows.validate import validate

    keywords = _shared_keywords(arguments, console) | {"methods": arguments.methods, "groups": arguments.groups}
    validated = validate(arguments.library, arguments.output, **keywords)
    lines = [*map(printable, validated.summary), f"The report is in {validated.report}"]
    console.result(vars(validated) | {"report": str(validated.report)}, "\n".join(lines))
    return 0
