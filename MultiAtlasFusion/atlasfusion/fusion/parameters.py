"""How a method and its parameters are declared, and how a user's value is checked. Imports no numpy."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from atlasfusion.errors import InputError

_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Parameter:
    """`type` is int, float, bool or str. A default of None means off. `per_axis` also takes one number an axis."""

    name: str
    type: type
    default: Any
    help: str
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    per_axis: bool = False

    @property
    def default_text(self) -> str:
        """The default as `--set` would take it."""
        if self.default is None:
            return "off"
        return f"{self.default:g}" if self.type is float else str(self.default).lower()

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        if self.choices:
            return " or ".join(self.choices)
        if self.type is bool:
            return "true or false"
        kind = "a whole number" if self.type is int else "a number"
        return f"{kind} from {self.minimum} to {self.maximum}" + (", or one an axis as x,y,z" if self.per_axis else "")

    def parse(self, value: Any) -> Any:
        """`value`, or the text of one, as plain JSON-ready data."""
        if self.default is None and str(value).strip().lower() in ("", "none", "off"):
            return None
        try:
            return self._parse_axes(value) if self.per_axis else self._parse_one(value)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(f"{self.name}={value}", "this value is not allowed", f"Give {self.allowed}") from None

    def _parse_axes(self, value: Any) -> Any:
        if isinstance(value, str):
            value = re.split(r"\s*[,x\s]\s*", value.strip(" ()[]"))
        numbers = [self._parse_one(one) for one in (value if isinstance(value, Iterable) else [value])]
        if not 1 <= len(numbers) <= 3:
            raise ValueError
        return numbers if len(numbers) > 1 else numbers[0]

    def _parse_one(self, value: Any) -> Any:
        word = str(value).strip().lower()
        if self.type is bool:
            return _TRUTH[word]
        if self.choices:
            return self.choices[self.choices.index(word)]
        number = float(word)
        lowest = -math.inf if self.minimum is None else self.minimum
        highest = math.inf if self.maximum is None else self.maximum
        if not lowest <= number <= highest or self.type(number) != number:
            raise ValueError
        return self.type(number)


@dataclass(frozen=True)
class Method:
    """`implementation` is "module:function" within `atlasfusion.fusion`; see `task.Task` for what it is given.

    `when` says when to pick the method.
    """

    name: str
    summary: str
    when: str
    implementation: str
    parameters: tuple[Parameter, ...]
    needs_images: bool = False
    needs_transforms: bool = False
    needs_registration: bool = False
    has_posteriors: bool = True

    @property
    def needs(self) -> str:
        """Its input, in words."""
        if self.needs_registration:
            return "scans and labels, before registration"
        return (
            "labels and transforms" if self.needs_transforms else "scans and labels" if self.needs_images else "labels"
        )
