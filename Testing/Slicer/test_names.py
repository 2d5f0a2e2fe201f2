"""Whatever a node is called, its name stays text and leads nowhere."""

import json
from pathlib import Path
from types import SimpleNamespace

from hypothesis import example, given
from hypothesis import strategies as st

from MultiAtlasFusionLib.libraries import _freePlaces
from MultiAtlasFusionLib.request import atlasNames
from MultiAtlasFusionLib.workspace import Workspace


def named(name):
    return SimpleNamespace(GetName=lambda: name)


@given(st.lists(st.sampled_from(["a", "A", "a (2)", " a\n", ""]) | st.text(), max_size=6))
def test_atlases_get_distinct_names_on_one_line(names):
    found = atlasNames([(named(name), None) for name in names])
    assert len({name.casefold() for name in found}) == len(names)
    assert all(name.splitlines() == [name] for name in found)


@given(st.text())
@example("../up")
@example("NUL")
def test_a_new_atlas_stays_in_its_library_under_a_name_that_windows_takes(name):
    library = Path("/no such library")
    scan, labels = _freePlaces(library, [], name)
    assert (scan.parent, labels.parent) == (library / "images", library / "labels")
    assert scan.stem.upper() not in ("", "NUL") and not set(scan.stem) & set('<>:"/\\|?*.\n')


@given(st.text())
@example('\\1 "node-0000.nrrd"')
def test_the_engines_messages_name_the_node_and_not_its_file(name):
    workspace = Workspace(Path("/temporary \\ ö 图"))
    path = workspace._write(named(name), ".seg.nrrd", lambda _node, _path: None)
    assert workspace._parse(json.dumps({"message": f"{path}: is empty."})) == {"message": f"{name}: is empty."}
