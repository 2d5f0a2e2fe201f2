"""The options that say where the work runs, shared by `segment`, `train` and `validate`."""

import argparse
from pathlib import Path


def add_resource_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add("--jobs", metavar="N", help="threads; all cores by default, and fewer where memory is short")
    add("--cache", type=Path, metavar="DIR", help="keep registrations here instead of in the user's cache")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler, such as tcp://host:8786")
