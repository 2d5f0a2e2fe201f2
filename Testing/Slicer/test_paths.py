"""The path fields take what people type and paste."""

from pathlib import Path

import pytest

from MultiAtlasFusionLib.request import absolute

FIELDS = ("library", "names", "groups", "batchTargets", "batchOutput")


def test_every_field_can_be_emptied(panel):
    for name in FIELDS:
        panel.type(f"{name}Path", "x")
        assert getattr(panel.module.panel.settings, name) == "x"
        panel.type(f"{name}Path", "")
        panel.module.panel.refresh()
        assert getattr(panel.module.panel.settings, name) == getattr(panel, f"{name}Path").currentPath == ""


@pytest.mark.parametrize("pasted", ['"{}"', "{} ", ' "{}"\n'])
def test_a_pasted_path_loses_its_quotation_marks_and_spaces(tmp_path, pasted):
    assert absolute(pasted.format(tmp_path)) == tmp_path


def test_a_path_that_exists_or_names_no_user_stays_as_it_is(tmp_path):
    (tmp_path / 'odd" ').mkdir()
    assert absolute(tmp_path / 'odd" ') == tmp_path / 'odd" '
    assert absolute("~no such user") == Path.cwd() / "~no such user" and absolute("~") == Path.home()
