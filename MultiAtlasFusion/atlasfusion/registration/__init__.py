"""Bringing atlases onto a target."""
