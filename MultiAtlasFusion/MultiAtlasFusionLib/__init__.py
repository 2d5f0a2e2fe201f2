"""All that knows Slicer. From Apply to the segmentation node, the work passes through:

1. `panel.apply` reads the `settings`, and calls the `logic`;
2. `logic` checks the arguments, and starts a `job` that runs the steps of `segmenting`;
3. `nodes_to_files` writes the scan and any atlases of the scene to a temporary folder;
4. `run_engine` runs the `atlasfusion` command line on them, in a child process;
5. `files_to_nodes` reads the segmentation, `tables` holds its figures, and `views` shows it.

`known_slices` lets the rest of a result follow its corrections, `overlays` shows where to look, and `reviewing` steps
through a batch's results.

Slicer imports this package at start-up, so SimpleITK and scipy are imported only where they are used.
"""
