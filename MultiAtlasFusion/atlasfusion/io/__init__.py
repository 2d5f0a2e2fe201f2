"""Reading and writing images, segmentations and label tables."""
