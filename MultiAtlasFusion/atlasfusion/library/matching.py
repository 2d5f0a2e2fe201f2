"""Deciding which labels of different files are one structure: by terminology, else by name, else by value."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import SimpleITK as sitk

from atlasfusion.grid import Grid
from atlasfusion.io.label_maps import LabelMap, label_type, relabel
from atlasfusion.structures import Structure

Legend = Mapping[int, Structure]
# Slicer gives "Tissue" to every new segment; older versions spell its code in the SRT scheme.
_DEFAULT_TYPES = ("", "SCT^85756007", "SRT^T-D0050")


@lru_cache(maxsize=2**16)
def plain_name(name: str) -> str:
    """The name without what programs and people vary: letter case, and spaces against underscores."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def is_placeholder(structure: Structure) -> bool:
    """Whether its name was made up by a program, and it has no terminology either."""
    return bool(re.fullmatch(r"(label|segment) \d+", plain_name(structure.name))) and not _codes(structure.terminology)


@lru_cache(maxsize=2**16)
def _codes(terminology: str) -> tuple[str, ...]:
    """The codes of the type, its modifier, the region and its modifier; empty if they say nothing."""
    parts = (terminology.split("~") + [""] * 7)[:7]
    codes = tuple("^".join(parts[index].split("^")[:2]).strip("^") for index in (2, 3, 5, 6))
    return () if codes[0] in _DEFAULT_TYPES and not codes[2] else codes


def _contradict(first: Structure, second: Structure) -> bool:
    """Whether their modifiers differ, as for two segments named "Kidney", one left and one right."""
    modifiers = zip(_codes(first.terminology)[1::2], _codes(second.terminology)[1::2], strict=False)
    return any(one and other and one != other for one, other in modifiers)


@dataclass(eq=False)
class _Group:
    """One structure, as each legend (by its number) has it."""

    members: dict[int, Structure] = field(default_factory=dict)


def match_structures(
    legends: Sequence[Legend], preferred: Legend | None = None
) -> tuple[list[dict[int, int]], dict[int, Structure]]:
    """For each legend the shared value of each of its values, and the structures by shared value.

    A structure keeps the value, name and colour that `preferred` gives it, else those that most legends give it.
    If that value is taken, it gets one that nothing uses. The order of the legends makes no difference.
    """
    everything = [preferred or {}, *legends]
    groups = _group(everything)
    used = {value for legend in everything for value in legend}
    free = (value for value in itertools.count(1) if value not in used)
    mappings: list[dict[int, int]] = [{} for _ in everything]
    structures: dict[int, Structure] = {}
    wanted = [(_claims(group), group) for group in groups if set(group.members) != {0}]
    for claims, group in sorted(wanted, key=lambda entry: entry[0][0]):
        value = next((claim[2] for claim in claims if claim[2] not in structures), None) or next(free)
        model = group.members.get(0) or _commonest(list(group.members.values()))
        structures[value] = replace(model, label=value)
        for number, member in group.members.items():
            mappings[number][member.label] = value
    for legend, mapping in sorted(zip(legends, mappings[1:], strict=True), key=lambda pair: _sort_key(pair[0])):
        taken = set(mapping.values())
        for value in sorted(legend.keys() - mapping.keys()):
            mapping[value] = next(free) if value in taken else value
            known = everything[0].get(mapping[value]) or replace(legend[value], label=mapping[value])
            structures.setdefault(mapping[value], known)
    return mappings[1:], dict(sorted(structures.items()))


def _group(legends: Sequence[Legend]) -> list[_Group]:
    """Gather the named structures. Those left out are matched by value."""
    # A code that two structures of one file share cannot tell them apart anywhere.
    vague: set[tuple[str, ...]] = {()}
    for legend in legends:
        counts = Counter(_codes(one.terminology) for one in legend.values())
        vague.update(code for code, count in counts.items() if count > 1)
    spread = Counter(name for legend in legends for name in {plain_name(one.name) for one in legend.values()})

    def is_named(one: Structure) -> bool:
        name = plain_name(one.name)
        return not is_placeholder(one) or (name.startswith("segment") and spread[name] > 1)

    groups: list[_Group] = []
    by_key: dict[object, list[_Group]] = {}
    order = sorted(range(len(legends)), key=lambda number: (number > 0, _sort_key(legends[number])))
    for number in order:
        waiting = [one for _, one in sorted(legends[number].items()) if is_named(one)]
        joined: list[tuple[Structure, _Group]] = []
        for by_code, same_value in ((True, False), (False, True), (False, False)):
            unmatched = []
            for one in waiting:
                candidates = by_key.get(_codes(one.terminology) if by_code else plain_name(one.name), [])
                group = next((group for group in candidates if _admits(group, number, one, same_value)), None)
                if group is None:
                    unmatched.append(one)
                else:
                    group.members[number] = one
                    joined.append((one, group))
            waiting = unmatched
        founded = [(one, _Group({number: one})) for one in waiting]
        groups += [group for _, group in founded]
        for one, group in joined + founded:
            for key in {plain_name(one.name), _codes(one.terminology)} - vague:
                if group not in by_key.setdefault(key, []):
                    by_key[key].append(group)
    return groups


def _admits(group: _Group, number: int, structure: Structure, same_value: bool) -> bool:
    founder = next(iter(group.members.values()))
    if number in group.members or _contradict(founder, structure):
        return False
    return not same_value or founder.label == structure.label


def _sort_key(legend: Legend) -> list[tuple[int, str, str]]:
    return sorted((one.label, one.name, one.terminology) for one in legend.values())


def _claims(group: _Group) -> list[tuple[bool, int, int, str]]:
    """The values that a structure would like, the strongest claim first."""
    counts = Counter(member.label for member in group.members.values())
    favourite = group.members[0].label if 0 in group.members else None
    name = min(member.name for member in group.members.values())
    return sorted((value != favourite, -count, value, name) for value, count in counts.items())


def _commonest(members: list[Structure]) -> Structure:
    counts = Counter(member.name for member in members)
    return min(members, key=lambda one: (-counts[one.name], one.name, not one.terminology, one.terminology, one.color))


def unify(maps: Sequence[LabelMap]) -> tuple[list[sitk.Image], dict[int, Structure]]:
    """The label maps, each on its own grid, with one value for one structure and one integer type."""
    mappings, structures = match_structures([one.legend() for one in maps])
    dtype = label_type(max(structures, default=0))
    return [
        Grid.of(one.image).image(relabel(sitk.GetArrayViewFromImage(one.image), mapping, dtype))
        for one, mapping in zip(maps, mappings, strict=True)
    ], structures
