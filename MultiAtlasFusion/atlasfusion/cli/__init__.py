"""The command line. Each command is one file, and imports the engine only when it runs."""
