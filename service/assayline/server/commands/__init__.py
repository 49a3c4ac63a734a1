"""The commands that work on the database directly. Each imports what it needs when it runs, so `--help` is quick."""
