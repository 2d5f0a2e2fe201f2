"""Tuning a library on its own atlases: each is segmented from the others, and what works is kept as a model.

In the order of `fitting.fit_model`, which runs the stages:

- `effort`: how much is tried, and how long that takes.
- `common_space`: one affine for each atlas into the space of a typical one, and atlas selection.
- `cross_validation`, `subjects`, `scoring`: leave-one-subject-out, finding rescans, and the Dice of a result.
- `tuning`, `blur_kernel`: each fusion method's parameters, the number of atlases, and the kernel of deconvolution.
- `features`, `correction`, `correction_fitting`: the learned correction of a fused result.
- `guidance`, `network_fitting`, `unlabelled`: what the network is given, its training, and its guesses on other scans.
- `selection`: the choice of a method for each structure.
- `dice_estimate`: a result's Dice, estimated without a reference.
- `trained`, `model_file`, `model`: what is kept and how it segments a new scan, its file, and finding that file.
"""
