"""Label fusion: one family of methods a file, declared in `table`."""
