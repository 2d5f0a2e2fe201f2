"""Registration and segmentation solved together (Alchatzidis, Sotiras and Paragios, BMVC 2014).

One pairwise Markov random field (MRF) has a node for each B-spline control point of each atlas, whose *states* are
displacements, and a node for each voxel, whose states are labels.

`method` runs it on registered atlases, in the rounds of `optimization`. Each round builds the MRF (`energy`, on the
control grids of `bspline`) and minimises it (`solver`). The voxels' prior is a random `forest` of `decision_trees` on
`features`. The hot loops are in `kernels` and have no NumPy twins, so the method needs numba;
`declaration` holds its parameters, and says so to a user who lacks it.
"""
