"""The fuzzers' quick, seeded twins."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from Fuzz.parsers import PARSERS, parse, seeds

_PIECES = st.binary(max_size=4) | st.sampled_from([text.encode() for text in (*'",;\t\n#-.0\0²٣', "9" * 5000, "NaN")])
_EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), _PIECES), max_size=4)


@pytest.mark.parametrize("name", PARSERS)
def test_a_damaged_file_gives_a_result_or_our_own_error(tmp_path, name):
    samples = seeds(name, tmp_path)
    assert all(parse(name, tmp_path, sample) for sample in samples)

    @settings(max_examples=40)
    @given(st.sampled_from(samples), _EDITS)
    def damage(content, edits):
        for share, removed, inserted in edits:
            start = int(share * len(content))
            content = content[:start] + inserted + content[start + removed :]
        parse(name, tmp_path, content)

    damage()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("record", b'"label": 1', b'"label": 0'),
        ("nhdr", b"x.raw", b"\t"),
        ("nhdr", b"x.raw", b"/"),
        ("nhdr", b"x.raw", b"a\0/b"),
    ],
)
def test_what_the_fuzzers_found(tmp_path, name, old, new):
    sample = seeds(name, tmp_path)[0]
    assert old in sample
    parse(name, tmp_path, sample.replace(old, new))
