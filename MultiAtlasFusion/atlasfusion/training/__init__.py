"""Tuning a library on its own atlases: each is segmented from the others, and what works is kept as a model.

In the order of `fitting.fit_model`, which runs the stages:

- `common_space`: one affine for each atlas into the space of a typical one, and atlas selection.
- `cross_validation`, `subjects`, `scoring`: leave-one-subject-out, finding rescans, and the Dice of a result.
- `tuning`: each fusion method's parameters, and the number of atlases.
- `features`, `correction`: the learned correction of a fused result.
- `selection`: the choice of a method for each structure.
- `dice_estimate`: a result's Dice, estimated without a reference.
- `model`: what is stored, and how it segments a new scan.
"""
