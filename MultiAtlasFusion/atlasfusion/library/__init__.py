"""Atlas libraries: their layouts on disk, the matching of their structures, and their checks."""
