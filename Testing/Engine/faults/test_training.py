"""`train` and `validate` when killed and on a cluster, and cohorts on a trained library."""

import csv
import random
import shutil
import time
from pathlib import Path

import pytest

from atlasfusion.cli.main import main
from Engine.faults.cluster import Cluster
from Engine.faults.rig import Rig, contents, kill_outright, needs_posix, wait_for_stage

pytestmark = [needs_posix, pytest.mark.elastix, pytest.mark.extras]


def small_rig(folder):
    return Rig(folder, size=(20, 22), atlases=5)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A rig whose training was killed midway, and then run again."""
    rig = small_rig(tmp_path_factory.mktemp("trained"))
    words = ["train", rig.library, "--jobs", 1]
    process = rig.start(words)
    wait_for_stage(process, "Segmenting each atlas", done=2)
    time.sleep(random.Random(0).uniform(0, 0.3))
    kill_outright(process)
    assert rig.copies_of_scans() == [] and not list(rig.library.rglob("model-*"))
    rig.model = Path(rig.run(words)["model"])
    rig.assert_tidy()
    return rig


def test_a_cluster_trains_and_validates_just_as_a_local_run_that_was_killed_midway(tmp_path, trained):
    rig = small_rig(tmp_path)
    validate = ["validate", rig.library, "--methods", "auto", "-o"]
    with Cluster(tmp_path / "cluster", rig.variables) as cluster:
        cluster.add_workers(2)
        model = Path(rig.run(["train", rig.library, "--scheduler", cluster.address])["model"])
        rig.run([*validate, tmp_path / "there", "--scheduler", cluster.address])
    assert model.read_bytes() == trained.model.read_bytes()
    assert main([*map(str, [*validate, tmp_path / "here", "--cache", trained.cache, "--jobs", 1])]) == 0
    here, there = (
        {path: content for path, content in contents(tmp_path / place).items() if path.suffix == ".csv"}
        for place in ("here", "there")
    )
    assert here and here == there
    rig.assert_tidy()


def test_a_cohort_carries_the_estimates_and_notices_a_damaged_model(tmp_path, trained):
    def summary():
        words = ["segment", trained.targets, "--atlases", library, "-o", tmp_path, "--cache", trained.cache]
        assert main([*map(str, words), "--jobs", "1", "--best", "2"]) == 0
        with (tmp_path / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    library = shutil.copytree(trained.library, tmp_path / "library")
    first = summary()
    assert all(0 <= float(row["estimated_dice"]) <= 1 and row["doubtful"] in ("yes", "no") for row in first)
    assert "by estimated Dice" in (tmp_path / "summary.html").read_text(encoding="utf-8")
    assert summary() == [row | {"status": "skipped"} for row in first]

    model = library / trained.model.relative_to(trained.library)
    model.write_bytes(model.read_bytes()[:-100])
    for row in summary():
        assert (row["status"], row["estimated_dice"]) == ("done", "") and "model is damaged" in row["warnings"]
