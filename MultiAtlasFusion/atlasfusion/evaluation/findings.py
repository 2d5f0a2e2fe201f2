"""What the leave-one-out scores of a library show, as tables and as a few plain sentences."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from statistics import fmean, median, stdev
from typing import Any

import numpy as np

from atlasfusion.errors import listing
from atlasfusion.evaluation.statistics import cohens_d, holm, paired_tests
from atlasfusion.structures import Structure

Row = dict[str, Any]

CURVE_METHODS = ("joint", "majority")
MEASURES = ("dice", "masd_mm", "volume_error_percent")
SIGNIFICANCE = 0.05
_REVIEW_DICE = 0.8
_OUTLIER_LOSS, _OUTLIER_DEVIATIONS = 0.1, 4.0
_WORTHWHILE_GAIN = 0.003


@dataclass(frozen=True)
class CaseScores:
    """One left-out atlas. `rows` are those of `evaluate` by method, and `curves` the Dice by number of atlases.

    `drawn_as` gives the atlas's own label for each structure that the other atlases see in its place.
    """

    rows: Mapping[str, Sequence[Row]]
    curves: Mapping[str, Mapping[int, float]]
    drawn_as: Mapping[int, int]
    poor_match: bool


@dataclass(frozen=True, eq=False)
class Findings:
    """`scores` and `groups` are by atlas name. In tables the label None stands for the mean of all structures."""

    scores: Mapping[str, CaseScores]
    methods: Sequence[str]
    structures: Mapping[int, Structure]
    groups: Mapping[str, str]
    library_size: int
    trained: bool

    def name(self, label: int | None) -> str:
        return "All structures" if label is None else self.structures[label].name

    def _about(self, label: int | None) -> Row:
        return {"label": label, "structure": self.name(label)}

    @cached_property
    def cases(self) -> list[Row]:
        """A structure that an atlas lacks has no row: it may just not have been drawn."""
        kept = (*MEASURES, "hd95_mm", "volume_mm3", "reference_volume_mm3")
        return [
            {"atlas": atlas, "method": method, **self._about(row["label"]), **{key: row[key] for key in kept}}
            for atlas, scores in self.scores.items()
            for method in self.methods
            for row in scores.rows[method]
            if row["reference_volume_mm3"]
        ]

    @cached_property
    def labels(self) -> list[int | None]:
        return [None, *sorted({row["label"] for row in self.cases})]

    @cached_property
    def _values(self) -> dict[tuple[str, str, int | None], dict[str, float]]:
        found: dict[tuple[str, str, int | None], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for row in self.cases:
            for key in (*MEASURES, "volume_mm3", "reference_volume_mm3"):
                for label in (row["label"], None) if row[key] is not None else ():
                    found[key, row["method"], label][row["atlas"]].append(row[key])
        return {key: {atlas: fmean(values) for atlas, values in each.items()} for key, each in found.items()}

    def values(self, measure: str, method: str, label: int | None = None) -> dict[str, float]:
        """By atlas."""
        return self._values.get((measure, method, label), {})

    def mean(self, measure: str, method: str, label: int | None = None) -> float | None:
        values = self.values(measure, method, label)
        return fmean(values.values()) if values else None

    @cached_property
    def best(self) -> str:
        return max(self.methods, key=lambda method: self.mean("dice", method) or 0)

    @property
    def atlas_dice(self) -> dict[str, float]:
        return self.values("dice", self.best)

    @cached_property
    def means(self) -> list[Row]:
        rows = []
        for label in self.labels:
            for method in self.methods:
                dice = list(self.values("dice", method, label).values())
                row = {**self._about(label), "method": method, "atlases": len(dice), "dice": fmean(dice)}
                row |= {"dice_sd": stdev(dice) if len(dice) > 1 else None, "dice_lowest": min(dice)}
                rows.append(row | {measure: self.mean(measure, method, label) for measure in MEASURES[1:]})
        return rows

    @cached_property
    def comparisons(self) -> list[Row]:
        """The best method's Dice against each other's.

        Holm's correction takes the overall rows apart from the structures', whose number would else hide any lead.
        """
        rows = []
        for label in self.labels:
            best = self.values("dice", self.best, label)
            for method in (method for method in self.methods if method != self.best):
                gains = np.array([best[atlas] - dice for atlas, dice in self.values("dice", method, label).items()])
                row = {**self._about(label), "method": self.best, "against": method, "dice_gain": float(gains.mean())}
                rows.append(row | dict(zip(("wilcoxon_p", "t_test_p"), paired_tests(gains), strict=True)))
        overall = len(self.methods) - 1
        for family, test in product((rows[:overall], rows[overall:]), ("wilcoxon_p", "t_test_p")):
            for row, corrected in zip(family, holm([row[test] for row in family]), strict=True):
                row[f"{test}_corrected"] = corrected
        return rows

    @cached_property
    def effects(self) -> list[Row]:
        """Cohen's d of the volumes between each two groups, by the atlases' own labels and by each method."""
        sources = {"reference": ("reference_volume_mm3", self.best)} | {m: ("volume_mm3", m) for m in self.methods}
        rows = []
        for first, second in combinations(sorted(set(self.groups.values())), 2):
            for label in self.labels[1:]:
                for source, (measure, method) in sources.items():
                    volumes = self.values(measure, method, label)
                    sides = [
                        [v for atlas, v in volumes.items() if self.groups.get(atlas) == g] for g in (first, second)
                    ]
                    row = {**self._about(label), "method": source, "group": first, "against": second}
                    rows.append(row | {"cohens_d": cohens_d(*sides)})
        return rows

    @cached_property
    def curve(self) -> list[Row]:
        """The last point is each atlas's result from all that were registered to it, so every point has all cases."""
        rows = []
        for method in CURVE_METHODS:
            curves = [scores.curves[method] for scores in self.scores.values()]
            most = int(median(max(curve) for curve in curves))
            for count in [*sorted({count for curve in curves for count in sorted(curve)[:-1] if count < most}), most]:
                dice = [curve.get(count, curve[max(curve)]) if count < most else curve[max(curve)] for curve in curves]
                rows.append({"method": method, "atlases": count, "dice": fmean(dice)})
        return rows

    @cached_property
    def suspects(self) -> list[Row]:
        """Structures of single atlases that the rest of the library contradicts."""
        rows = []
        for label in self.labels[1:]:
            assert label is not None
            values = self.values("dice", self.best, label)
            usual = median(values.values())
            spread = 1.48 * median(abs(dice - usual) for dice in values.values())
            for atlas, scores in self.scores.items():
                dice = values.get(atlas)
                if dice is None and len(values) > len(self.scores) / 2:
                    reason = "most atlases have this structure, and this one lacks it"
                elif dice is None or dice >= usual - max(_OUTLIER_LOSS, _OUTLIER_DEVIATIONS * spread):
                    continue
                elif scores.poor_match:
                    reason = "the other atlases match this scan poorly"
                elif label in scores.drawn_as:
                    reason = f"where the others see it, this atlas has {self.name(scores.drawn_as[label])}"
                else:
                    reason = "the other atlases draw it differently"
                rows.append({"atlas": atlas, **self._about(label), "dice": dice, "usual_dice": usual, "reason": reason})
        return sorted(rows, key=lambda row: row["dice"] or 0)

    def summary(self) -> list[str]:
        return [*self._on_methods(), self._on_structures(), *self._on_more_atlases(), self._on_suspects()]

    def _on_methods(self) -> list[str]:
        dice, masd = self.mean("dice", self.best), self.mean("masd_mm", self.best)
        distance = "" if masd is None else f" and a mean surface distance of {masd:.2g} mm"
        subject = f"The best method is {self.best}, with" if len(self.methods) > 1 else f"The method {self.best} has"
        sentences = [f"{subject} a mean Dice of {dice:.3f}{distance} on {len(self.scores)} left-out atlases."]
        if rivals := [row for row in self.comparisons if row["label"] is None]:
            rival = min(rivals, key=lambda row: row["dice_gain"])
            verdict = "is significant" if rival["wilcoxon_p_corrected"] < SIGNIFICANCE else "may be chance"
            sentences.append(f"Its lead of {rival['dice_gain']:.3f} over {rival['against']} {verdict}.")
        if not self.trained:
            sentences.append("The library is not trained; atlasfusion train may improve on this.")
        return sentences

    def _on_structures(self) -> str:
        means = sorted((self.mean("dice", self.best, label) or 0, self.name(label)) for label in self.labels[1:])
        if weak := [f"{name} ({dice:.2f})" for dice, name in means if dice < _REVIEW_DICE]:
            return f"Always review these structures, whose mean Dice is below {_REVIEW_DICE}: {listing(weak, 8)}."
        return f"No structure needs review as a rule: the weakest, {means[0][1]}, has a mean Dice of {means[0][0]:.2f}."

    def _on_more_atlases(self) -> list[str]:
        *fewer, last = (row for row in self.curve if row["method"] == CURVE_METHODS[0])
        if not fewer:
            return []
        half = min(fewer, key=lambda row: abs(row["atlases"] - last["atlases"] / 2))
        gain = last["dice"] - half["dice"]
        verdict = "would probably help" if gain >= _WORTHWHILE_GAIN else "would add little"
        step = (
            f"going from {half['atlases']} to {last['atlases']} changed the Dice of {CURVE_METHODS[0]} by {gain:+.3f}"
        )
        if self.library_size > 2 * last["atlases"]:
            return [f"Among the atlases that match a scan best, {step}."]
        return [f"Labelling more atlases {verdict}: {step}."]

    def _on_suspects(self) -> str:
        atlases = list(dict.fromkeys(row["atlas"] for row in self.suspects))
        return f"Check the labels of {listing(atlases)}." if atlases else "No atlas looks mislabelled."
