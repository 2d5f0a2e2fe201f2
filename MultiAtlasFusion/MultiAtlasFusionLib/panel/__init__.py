"""The panel, one section a file. It holds no state of its own that matters, and only calls the logic."""
