"""Whole jobs, from what the user gives to a result: the functions of the public interface."""
