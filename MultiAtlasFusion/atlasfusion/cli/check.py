"""`atlasfusion check`: report every problem of an atlas library."""

import argparse
from dataclasses import asdict

from atlasfusion.cli.console import Console, format_table, printable
from atlasfusion.cli.options import add_library_arguments
from atlasfusion.runtime.failures import EXIT_BAD_INPUT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("library", metavar="LIBRARY", help="a folder of atlases, or a CSV of pairs")
    add_library_arguments(parser)


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.library.check import with_scan_problems
    from atlasfusion.library.library import survey

    library, problems = survey(
        arguments.library,
        names=arguments.names,
        trust_image_geometry=arguments.trust_image_geometry,
        exclude=arguments.exclude,
    )
    problems = with_scan_problems(library, problems, console.listen)
    structures, fatal = library.structures.values(), sum(problem.fatal for problem in problems)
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
