"""Label fusion: from atlases that lie on the target's grid to one label map.

`run.fuse_warped` is the way in, and `table` lists the methods and says how to add one. One family of methods is one
file: `voting`, `gaussian`, `patches` (with joint label fusion), `staple`, `steps`, `simple` and `shapes` (shape-based
averaging). They share `votes` (the input), `task` (a method's argument and result), `intensities` and
`posteriors`.

Throughout, T is the target's image, and I_k and L_k are the image and labels of warped atlas k. A voxel at which the
atlases agree is a *consensus* voxel and takes their label; methods work on the others, the *disputed* voxels.
"""
