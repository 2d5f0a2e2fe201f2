"""The command line. `main` has the table of commands; each imports the engine only when it runs."""
