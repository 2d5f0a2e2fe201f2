"""All that knows Slicer: the logic, the panel, the exchange of nodes and files, and the child process.

Slicer imports this package at start-up, so SimpleITK and scipy are imported only where they are used.
"""
