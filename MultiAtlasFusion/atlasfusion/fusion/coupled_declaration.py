"""The declaration of `coupled`, whose work is in `registration.coupled`. Imports no numpy."""

from collections.abc import Iterable

from atlasfusion.fusion.parameters import Method, Parameter

# Weights are relative to the matching term's, which is 1.
SMOOTHNESS = Parameter("smoothness", float, 0.03, "weight of the smoothness of each atlas's warp", 0, 100)
_OWN = (
    Parameter("keep", int, 10, "how many atlases to keep, by harmonic energy and matching cost", 1, 30),
    SMOOTHNESS,
    Parameter("appearance", float, 0.5, "weight of the random forest; at 0 none is trained", 0, 100),
    Parameter("coupling", float, 0.5, "weight of the atlases' agreement with the segmentation", 0, 100),
)


def declare_coupled(others: Iterable[Method], undecided: Parameter) -> Method:
    choices = ("none", *(method.name for method in others))
    then = Parameter("then", str, "none", "method that fuses the refined warps instead", choices=choices)
    return Method(
        "coupled",
        "registration and segmentation solved together, with a random forest as the prior",
        "When the warped atlases must agree with each other too. It trains on first use, and needs the extras.",
        "",
        (*_OWN, then, undecided),
        needs_images=True,
        needs_registration=True,
    )
