"""What running needs from the computer: threads, clusters, memory, child processes and temporary files."""
