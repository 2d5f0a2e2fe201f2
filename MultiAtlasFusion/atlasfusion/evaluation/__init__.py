"""Measures, statistics and reports."""
