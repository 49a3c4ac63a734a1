"""The route `/metrics`, which also answers while the database is down, and the figures that it reads from there."""
