"""Bringing atlases onto a target. `pipeline` runs the whole library, and `pairwise` one atlas.

The stages, in order: `initialization` with `affine` and `elastix_stages`; `discrete` and `contrast` where they are
needed; `deformable`. `quality` catches failures, and `registered` hands the warped atlases to fusion.
"""
