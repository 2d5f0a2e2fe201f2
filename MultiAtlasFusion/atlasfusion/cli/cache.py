"""`atlasfusion cache`."""

import argparse
from pathlib import Path

from atlasfusion.cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cache", type=Path, metavar="DIR", help="this cache instead of the user's own")
    parser.add_argument("--clear", action="store_true", help="delete every registration in it")


def run(arguments: argparse.Namespace, console: Console) -> int:
    from atlasfusion.registration.cache import Cache

    cache = Cache.at(arguments.cache)  # Not `open`: a full disk is the very time to clear it.
    if arguments.clear:
        cache.trim(0)
    sizes = [size for _, size, _ in cache.entries()]
    console.result(
        {"folder": str(cache.folder), "entries": len(sizes), "bytes": sum(sizes)},
        f"{cache.folder}: {len(sizes)} entries, {sum(sizes) / 1e6:.1f} MB",
    )
    return 0
