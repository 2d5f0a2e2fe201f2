"""The parsers that we wrote, each as a function of bytes with its seeds. Any input gives a result or an InputError."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid
from atlasfusion.io import provenance as records
from atlasfusion.io import seg_nrrd as segments
from atlasfusion.io.damage import DAMAGE, check_complete, check_intact
from atlasfusion.io.formats import MAX_LABEL_VALUE
from atlasfusion.io.images import open_image
from atlasfusion.io.label_tables import read_label_table
from atlasfusion.io.nifti import NiftiFile
from atlasfusion.io.text_tables import read_text
from atlasfusion.library.lists import read_groups, read_pair_list
from atlasfusion.library.matching import match_structures
from atlasfusion.registration.parameter_files import format_parameters, parse_parameters
from atlasfusion.structures import Structure
from Engine.io.samples import TILTED, blocks, save, segmentation, voxels, write_nifti

_GRID = Grid(blocks().shape, np.eye(4))
_STRUCTURES = {1: Structure(1, "Liver", (1, 0, 0), "a~b^c^d~e^f^g~^^~h~^^~^^"), 2: Structure.unnamed(2)}


def _assert_sound(structures):
    for value, one in structures.items():
        assert value == one.label and 0 < value <= MAX_LABEL_VALUE and all(0 <= channel <= 1 for channel in one.color)
    (mapping,), _ = match_structures([structures])
    assert mapping.keys() == structures.keys()


def label_table(path):
    _assert_sound(read_label_table(path).structures)


def groups(path):
    assert all(atlas and group for atlas, group in read_groups(path).items())


def pair_list(path):
    assert all(isinstance(pair.labels, Path) for pair in read_pair_list(path)[0])


def elastix_parameters(path):
    handed_on = format_parameters(parse_parameters(read_text(path), path))
    assert format_parameters(parse_parameters(handed_on, path)) == handed_on


def record(path):
    structures, content = records.decode(path.read_bytes(), path)
    _assert_sound(structures)
    assert content is None or isinstance(content, dict)


def segment_header(path):
    header = dict(line.partition(":=")[::2] for line in path.read_bytes().decode(errors="surrogateescape").split("\n"))
    listed = segments.parse_segments(header, 2, "x")
    structures = {one.structure.label: one.structure for one in listed}
    _assert_sound(structures)
    segments.segmentation_grid(header, _GRID, "x")
    file = replace(open_image(segmentation([blocks(), blocks(2, 1)])), header=header)
    if labels := segments.read_segments(file):
        assert set(np.unique(voxels(labels.image))) <= {0, *structures}


def nifti(path):
    with suppress(*DAMAGE):  # Their caller reports these as damage.
        file = NiftiFile.open(path)
        file.sheared_sform(), file.geometry_header(file.size[:3][::-1]), file.step, file.check_complete()
        assert file.voxels().size == np.prod(file.size)


def payload(path):
    with suppress(*DAMAGE):
        check_complete(path, 960), check_intact(path)


def _texts(*texts):
    return lambda _: [text.encode() for text in texts]


def _saved(path):
    return [save(blocks(), path, compress).read_bytes() for compress in (False, True)]


_FIELDS = {
    **segments.segment_fields([blocks()], _GRID, _STRUCTURES),
    "Segment1_Layer": 1,
    "Segmentation_Extent": "1 " * 6,
}

# By name: the parser, the name of its file, and what gives its seeds from that file's path.
PARSERS = {
    "label-table": (
        label_table,
        "table.txt",
        _texts(
            'LabelValue,Name,Color_R,Color_G,Color_B,Color_A,Type_CodeValue\n1,"a, b",1,2,3,255,7\n2,c,0,0,0,0,\n',
            "sep=;\nindex;name;color\n1;a;#ff0000\n",
            "1\ta\t0.5\t1\t0\n",
            "# values\n1 a_b 1 2 3 255\n2 c 4 5 6 255\n",
            '1 255 0 0 1.0 1 1 "a"\n',
            json.dumps({"labels": {"0": "background", "a": 1, "b": [2]}}),
        ),
    ),
    "groups": (groups, "groups.csv", _texts("atlas,group\na.nii,x\nb,'=y\n", "a;x\n")),
    "pair-list": (pair_list, "pairs.csv", _texts("image,labels,name\na.nii,b\\c.nrrd,A\n", "~/a.mha\tb.mha\n")),
    "elastix": (elastix_parameters, "x.txt", _texts('// a\n(Transform "Euler")\n(SP_a 0.5 1e3 7) // b\n')),
    "record": (record, "x.json", _texts(records.encode(_STRUCTURES, {"method": "majority"}))),
    "segments": (segment_header, "x.txt", _texts("\n".join(f"{key}:={value}" for key, value in _FIELDS.items()))),
    "nifti": (nifti, "x.nii", lambda path: [write_nifti(path, blocks()[:2, :3, :4], TILTED, slope=2).read_bytes()]),
    "nrrd": (payload, "x.nrrd", _saved),
    "nhdr": (payload, "x.nhdr", _saved),
    "metaimage": (payload, "x.mha", _saved),
}


def seeds(name, folder):
    return PARSERS[name][2](folder / PARSERS[name][1])


def parse(name, folder, content):
    """Whether the parser took `content`."""
    parser, file, _ = PARSERS[name]
    (folder / file).unlink(missing_ok=True)  # Overwriting makes some file systems wait for the disk.
    (folder / file).write_bytes(content)
    try:
        parser(folder / file)
    except InputError as error:
        assert error.subject and error.cause and error.remedy
        return False
    return True
