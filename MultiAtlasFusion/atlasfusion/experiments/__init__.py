"""The experiments of the five papers, repeated on any library by leave-one-out.

`study` registers once, keeps the warps and every measurement on disk, and hands out the cases. `table` lists the
experiments, which yield the claims, tables and figures of `report`.
"""
