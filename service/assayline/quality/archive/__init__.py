"""The archive of old measurements."""
