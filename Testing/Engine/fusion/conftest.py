import pytest

from atlasfusion.fusion import posteriors, shapes, votes


@pytest.fixture(autouse=True)
def without_kernels(request, monkeypatch):
    """Only the tests of the compiled twins pay for compiling them."""
    if not request.node.get_closest_marker("extras"):
        monkeypatch.setenv("ATLASFUSION_NO_NUMBA", "1")


@pytest.fixture
def small_pieces(monkeypatch):
    """Divide even a tiny grid into many blocks and batches, so that the seams are tested."""
    monkeypatch.setattr(votes, "BLOCK_VOXELS", 20)
    monkeypatch.setattr(posteriors, "_VOXELS_AT_ONCE", 17)
    monkeypatch.setattr(shapes, "_VOXELS_AT_ONCE", 70)
    monkeypatch.setattr(shapes, "_PAIRS_AT_ONCE", 50)
    monkeypatch.setattr(shapes, "_BOUNDS_AT_ONCE", 30)
