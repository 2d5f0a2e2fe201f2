"""What is wrong with a library, gathered so that the user sees all of it at once."""

from collections.abc import Sequence
from dataclasses import dataclass

from atlasfusion.errors import InputError

_MOST_SHOWN = 20


@dataclass(frozen=True)
class Problem:
    """`fatal` problems would spoil a run; the others are warnings. `atlas` is empty if the whole library is meant."""

    file: str
    cause: str
    remedy: str
    fatal: bool = False
    atlas: str = ""

    def __str__(self) -> str:
        return str(InputError(self.file, self.cause, self.remedy))


def fatal_problem(error: InputError, atlas: str = "") -> Problem:
    return Problem(error.subject, error.cause, error.remedy, True, atlas)


def raise_if_fatal(problems: Sequence[Problem], library: str) -> None:
    fatal = [problem for problem in problems if problem.fatal]
    if len(fatal) == 1:
        raise InputError(fatal[0].file, fatal[0].cause, fatal[0].remedy)
    if fatal:
        listed = "".join(f"\n  {problem}" for problem in fatal[:_MOST_SHOWN])
        more = f"\n  and {len(fatal) - _MOST_SHOWN} more, which atlasfusion check lists" if fatal[_MOST_SHOWN:] else ""
        raise InputError(library, f"has {len(fatal)} problems:{listed}{more}", "Mend them, or leave those atlases out")


def listing(items: Sequence[object], most: int = 5) -> str:
    """The first few, and how many more there are."""
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if items[most:] else "")
