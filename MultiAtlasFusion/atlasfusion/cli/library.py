"""The options on how a library is read, shared by the commands that take one."""

import argparse
from pathlib import Path


def add_library_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("library").add_argument
    add("--exclude", action="append", default=[], metavar="ATLAS", help="leave out the atlas of this name")
    add("--names", type=Path, metavar="TABLE", help="a table of the labels' names and colours")
    add("--trust-image-geometry", action="store_true", help="give labels that lost their position their image's")
