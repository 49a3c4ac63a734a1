"""A simulated butter line."""
