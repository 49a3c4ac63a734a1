"""Products and their analytes."""
