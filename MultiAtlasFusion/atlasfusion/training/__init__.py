"""A library that tunes itself: each atlas is segmented from the others, and what works is kept as a model."""
