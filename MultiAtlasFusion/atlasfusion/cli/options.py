"""The options that several commands share: the library, the resources, the fusion and the extra outputs."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from atlasfusion.errors import InputError
from atlasfusion.fusion.table import METHODS

if TYPE_CHECKING:
    from atlasfusion.result import Result


def add_library_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("library").add_argument
    add("--exclude", action="append", default=[], metavar="ATLAS", help="leave out the atlas of this name")
    add("--names", type=Path, metavar="TABLE", help="a table of the labels' names and colours")
    add("--trust-image-geometry", action="store_true", help="give labels that lost their position their image's")


def add_resource_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--jobs", metavar="N", help="threads; all cores by default, and fewer where memory is short")
    add("--cache", type=Path, metavar="DIR", help="keep registrations here instead of in the user's cache")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler, such as tcp://host:8786")


def add_fusion_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", default="auto", metavar="M", help=f"auto (the default), {', '.join(METHODS)}")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a parameter; see atlasfusion methods")
    add("--uncertainty", type=Path, metavar="FILE", help="also write a map from 0 (certain) to 1 (a tie)")
    add("--posteriors", type=Path, metavar="DIR", help="also write DIR/posterior_<label>.nrrd for each label")
    add("--posterior-of", type=int, action="append", default=[], metavar="LABEL", help="only this label's posterior")


def settings_from(arguments: argparse.Namespace) -> dict[str, str]:
    settings = {}
    for assignment in arguments.set:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}", "this is not KEY=VALUE", "Write it like --set radius=3")
        settings[key.strip()] = value
    return settings


def wants_posteriors(arguments: argparse.Namespace) -> bool:
    return bool(arguments.uncertainty or arguments.posteriors)


def check_outputs(arguments: argparse.Namespace, inputs: Iterable[Any]) -> None:
    """Refuse, before the long work, maps that could not be written or would replace an input or the result."""
    from atlasfusion.io.atomic import check_output
    from atlasfusion.io.formats import output_format

    if arguments.posterior_of and not arguments.posteriors:
        raise InputError("--posterior-of", "there is no folder to write to", "Give --posteriors DIR as well")
    inputs = list(inputs)
    maps = [arguments.uncertainty] if arguments.uncertainty else []
    if arguments.posteriors:
        check_output(arguments.posteriors, folder=True)
        maps += [_posterior_path(arguments.posteriors, 0), *arguments.posteriors.glob("posterior_*.nrrd")]
    for path in maps:
        if output_format(path) == ".seg.nrrd":
            raise InputError(path, "names a segmentation, and this map is none", "Use .nrrd or .nii.gz")
        if path.resolve() == Path(arguments.output).resolve():
            raise InputError(path, "is the output too", "Give the map a name of its own")
        check_output(path, inputs)


def save_maps(result: "Result", arguments: argparse.Namespace) -> None:
    from atlasfusion.io.images import write_image
    from atlasfusion.result import check_labels

    check_labels(arguments.posterior_of, result.structures)
    if arguments.uncertainty:
        write_image(result.uncertainty(), arguments.uncertainty)
    if arguments.posteriors:
        for label in arguments.posterior_of or [0, *result.structures]:
            write_image(result.posterior(label), _posterior_path(arguments.posteriors, label))


def _posterior_path(folder: Path, label: int) -> Path:
    return folder / f"posterior_{label}.nrrd"
