"""Input past a limit is refused from its header, in a process that could never hold it."""

import resource

import pytest

HEADERS = {
    "huge.nrrd": "NRRD0004\ntype: float\ndimension: 3\nsizes: {0} {0} {0}\nendian: little\nencoding: raw\n\n",
    "huge.mha": "NDims = 3\nDimSize = {0} {0} {0}\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n",
}


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))


@pytest.mark.parametrize("side", [100_000, 1_200], ids=["past the limit", "within it but truncated"])
@pytest.mark.parametrize("name", HEADERS)
def test_a_header_that_claims_too_much_is_refused(run, cohort, tmp_path, name, side):
    (tmp_path / name).write_text(HEADERS[name].format(side) + "voxels")
    done = run("segment", name, "--atlases", cohort / "atlases", "-o", "out.nrrd", cwd=tmp_path, preexec_fn=cap_memory)
    assert done.returncode == 2, done.stderr
    assert done.stderr.splitlines()[-1].startswith(f"error: {name}")
    assert [path.name for path in tmp_path.iterdir()] == [name]
