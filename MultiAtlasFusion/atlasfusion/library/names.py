"""The names of structures: which spellings are certainly one name, which may be, and which side they speak of."""

import difflib
import re
import unicodedata
from functools import lru_cache

_SIDES = {
    **dict.fromkeys(("l", "lt", "lft", "left", "links", "gauche"), "left"),
    **dict.fromkeys(("r", "rt", "rgt", "right", "rechts", "droit", "droite"), "right"),
}
_SEPARATORS = re.compile(r"[\s_\-.,;:()\[\]]+")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=\d)(?=[A-Z](?:[a-z]|$))")


@lru_cache(maxsize=2**16)
def plain_name(name: str) -> str:
    """The name without what programs and people vary: letter case, and spaces against underscores."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


@lru_cache(maxsize=2**16)
def _parsed(name: str) -> tuple[str, tuple[str, ...]]:
    """The side, if the name gives exactly one, and the other words."""
    spaced = _CAMEL_CASE.sub(" ", unicodedata.normalize("NFKC", name))
    words = [word for word in _SEPARATORS.split(spaced.casefold()) if word]
    # In "L 1", a letter that numbers a series is no side.
    numbering = len(words) == 2 and len(words[0]) == 1 and words[1].isdigit()
    sides = [word for word in words if word in _SIDES]
    if len(sides) != 1 or numbering:
        return "", tuple(_SIDES[word] if len(sides) > 1 and word in _SIDES else word for word in words)
    return _SIDES[sides[0]], tuple(word for word in words if word not in _SIDES)


def side_of(name: str) -> str:
    """ "left" or "right" if the name says so, else empty."""
    return _parsed(name)[0]


def are_opposite(first: str, second: str) -> bool:
    """Whether one name is of the left side and the other of the right."""
    return {side_of(first), side_of(second)} == {"left", "right"}


@lru_cache(maxsize=2**16)
def name_key(name: str) -> tuple[str, str]:
    """Equal for names that are certainly one, such as Kidney_L, "Lt Kidney" and "kidney (left)".

    Letter case, separators, and the place and spelling of the side do not count. The order of other words does.
    """
    side, words = _parsed(name)
    return side, re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words)) or plain_name(name)


def are_one_name(first: str, second: str) -> bool:
    """Whether two names are certainly the same."""
    return plain_name(first) == plain_name(second) or name_key(first) == name_key(second)


def may_be_one_name(first: str, second: str) -> bool:
    """Whether they differ as by another order of words, an abbreviation, an added word or a slip of the pen."""
    if not may_be_one_structure(first, second):
        return False
    fewer, more = sorted((_parsed(first)[1], _parsed(second)[1]), key=len)
    if fewer and all(any(_abbreviates(*sorted((word, other), key=len)) for other in more) for word in fewer):
        return True
    matcher = difflib.SequenceMatcher(None, name_key(first)[1], name_key(second)[1])
    return matcher.real_quick_ratio() >= 0.75 and matcher.quick_ratio() >= 0.75 and matcher.ratio() >= 0.75


def may_be_one_structure(first: str, second: str) -> bool:
    """False for opposite sides, and for members of a series, whose numbers differ."""
    numbers = [re.findall(r"\d+", name) for name in (first, second)]
    return not are_opposite(first, second) and not (all(numbers) and numbers[0] != numbers[1])


def _abbreviates(short: str, long: str) -> bool:
    letters = iter(long)
    return short == long or (len(short) >= 3 and short[0] == long[0] and all(letter in letters for letter in short))
