"""`atlasfusion demo`: the main job on a synthetic cohort."""

import argparse
from pathlib import Path

from atlasfusion.cli.console import Console
from atlasfusion.cli.segment import show_result
from atlasfusion.errors import InputError

_ATLAS_SEEDS, _TARGET_SEEDS = range(1, 7), (20, 21)
_NOTICE = "These scans and labels are synthetic. They were drawn by `atlasfusion demo`, and show no real anatomy.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help_text = "the folder to write to (default: atlasfusion-demo)"
    parser.add_argument("-o", "--output", type=Path, default=Path("atlasfusion-demo"), metavar="DIR", help=help_text)


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.evaluation.figures import overlay_picture, png_bytes
    from atlasfusion.io.atomic import atomic_path, check_output, write_text
    from atlasfusion.io.images import read_image
    from atlasfusion.io.labels import read_labels
    from atlasfusion.progress import Progress
    from atlasfusion.synthetic import write_library
    from atlasfusion.workflows.segment import segment

    folder: Path = arguments.output
    check_output(folder, folder=True)
    names = ("atlases", "targets", "warped", "result.seg.nrrd", "overlay.png")
    if not (folder / "SYNTHETIC.txt").exists() and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(folder / taken[0], "exists, and the demo did not make it", "Give another folder with -o")
    Progress(console.listen).report("Drawing a synthetic cohort")
    write_text(folder / "SYNTHETIC.txt", _NOTICE)
    library = write_library(folder / "atlases", _ATLAS_SEEDS)
    write_library(folder / "targets", _TARGET_SEEDS)
    target, reference = (
        folder / "targets" / part / f"synthetic_{_TARGET_SEEDS[0]}.nrrd" for part in ("images", "labels")
    )

    result = segment(target, library, export=folder / "warped", progress=console.listen)
    result.save(folder / "result.seg.nrrd")
    with atomic_path(folder / "overlay.png") as picture:
        picture.write_bytes(png_bytes(overlay_picture(read_image(target), result.labels, result.structures)))
    more = (
        f"\nPicture: {folder / 'overlay.png'}\nThe scans are synthetic: these figures say nothing about real anatomy."
    )
    show_result(result, read_labels(reference), folder / "result.seg.nrrd", console, more)
    return 0
