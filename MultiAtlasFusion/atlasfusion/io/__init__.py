"""Reading and writing images, segmentations, label tables and atlas libraries."""
