"""Lab results."""
