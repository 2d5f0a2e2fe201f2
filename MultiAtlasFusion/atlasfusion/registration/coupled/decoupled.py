"""The coupled model without its voxel nodes: a registration of one atlas on its own."""

from atlasfusion.fusion.coupled_declaration import SMOOTHNESS
from atlasfusion.registration.coupled.rounds import Descent
from atlasfusion.registration.volume import Volume
from atlasfusion.registration.warp import Warp


def register_decoupled(region: Volume, atlas: Volume, start: Warp) -> Warp:
    """Deform `atlas` onto `region`, the part of the target that matters."""
    descent = Descent(region, [atlas], [start], SMOOTHNESS.default)
    list(descent.rounds())
    return descent.warps()[0]
