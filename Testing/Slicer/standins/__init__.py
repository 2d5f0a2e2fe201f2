"""What the Slicer application adds to `slicer-core`, as strict as the real thing. MRML and Qt themselves are real."""
