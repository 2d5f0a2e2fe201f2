"""How each target of a cohort went, and the table that says so."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, NamedTuple

from atlasfusion.evaluation.compare import evaluate, volumes
from atlasfusion.io.formats import stem
from atlasfusion.io.labelmaps import LabelMap
from atlasfusion.io.sheets import write_csv
from atlasfusion.result import Result

THUMBNAIL_PIXELS = 180
_AGAINST_REFERENCE = ("dice", "masd_mm", "hd95_mm")


def thumbnail_of(output: Path) -> Path:
    return output.parent / "thumbnails" / f"{stem(output)}.png"


def structure_rows(result: Result, reference: LabelMap | None) -> tuple[list[dict[str, Any]], list[str]]:
    """What is known of each structure, and the warnings of the comparison with the reference."""
    if reference is None:
        return _with_estimates(volumes(result.labels, result.structures), result.record), []
    evaluation = evaluate(result, reference)
    return _with_estimates(evaluation.structures, result.record), evaluation.warnings


def _with_estimates(rows: Sequence[Mapping[str, Any]], record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Rows of structures with `estimated_dice` and `doubtful`, if the record is of a result from a trained library."""
    if "training" not in record:
        return [dict(row) for row in rows]
    estimates, doubts = record["training"]["estimated_dice"], record["training"]["doubtful"]
    return [
        {**row, "estimated_dice": estimates.get(str(row["label"])), "doubtful": str(row["label"]) in doubts}
        for row in rows
    ]


class Figures(NamedTuple):
    """One structure of one target. A tuple, since a large cohort keeps hundreds of thousands."""

    label: int
    name: str
    volume_mm3: float
    estimated_dice: float | None
    doubtful: bool | None
    dice: float | None
    masd_mm: float | None
    hd95_mm: float | None


@dataclass(frozen=True, slots=True)
class Outcome:
    """`similarity` is the atlases' mean local correlation with the target after registration."""

    name: str
    target: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    message: str = ""
    exit_code: int = 0
    structures: tuple[Figures, ...] = ()
    similarity: float | None = None
    poor_match: bool = False
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, name: str, target: Path, output: Path, result: Result, reference: LabelMap | None, skipped: bool
    ) -> "Outcome":
        rows, warnings = structure_rows(result, reference)
        registration = result.record["registration"]
        return cls(
            name,
            target,
            output,
            "skipped" if skipped else "done",
            "Already done with the same scan, atlases and settings." if skipped else "",
            structures=tuple(Figures._make(row.get(field) for field in Figures._fields) for row in rows),
            similarity=fmean(registration["similarity"].values()),
            poor_match=registration["poor_match"],
            warnings=(*result.warnings, *warnings),
        )

    @property
    def weakest(self) -> Figures | None:
        """The structure with the lowest estimated Dice."""
        estimated = [one for one in self.structures if one.estimated_dice is not None]
        return min(estimated, key=lambda one: one.estimated_dice or 0.0, default=None)

    @property
    def doubtful(self) -> bool:
        return self.poor_match or any(one.doubtful for one in self.structures)

    def mean_of(self, field: str) -> float | None:
        values = [value for one in self.structures if (value := getattr(one, field)) is not None]
        return fmean(values) if values else None


def most_doubtful_first(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Failures, poor matches, targets with a doubtful structure, the rest; each by estimated Dice, else similarity."""

    def rank(one: Outcome) -> tuple[bool, bool, bool, float, float]:
        estimate = one.mean_of("estimated_dice") or 0.0
        return one.status != "failed", not one.poor_match, not one.doubtful, estimate, one.similarity or 0.0

    return sorted(outcomes, key=rank)


def write_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    """One row for each structure of each target, and one for a target that failed."""
    compared = any(one.dice is not None for outcome in outcomes for one in outcome.structures)
    fields = [field for field in Figures._fields if compared or field not in _AGAINST_REFERENCE]

    def rows() -> Iterator[list[object]]:
        for outcome in outcomes:
            failed = outcome.status == "failed"
            match = [None, None] if failed else [_cell(outcome.similarity), _cell(outcome.poor_match)]
            files = [outcome.target, None if failed else outcome.output.name]
            notes = [" ".join(outcome.warnings), outcome.message if failed else ""]
            for one in outcome.structures or [None]:
                figures = [_cell(getattr(one, field, None)) for field in fields]
                yield [outcome.name, outcome.status, *figures, *match, *notes, *files]

    named = ["structure" if field == "name" else field for field in fields]
    header = ["target", "status", *named, "similarity", "poor_match", "warnings", "error", "scan", "output"]
    write_csv(path, header, rows())


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return round(value, 4) if value >= 1 else float(f"{value:.4g}")  # A mouse nucleus is a fraction of a mm³.
    return value
