"""The feed: all stored measurements, in the order in which they were committed.

Each measurement has a position, and positions become visible in rising order. A reader that asks for everything after
its last position therefore sees each measurement exactly once.

Start reading at `routes` and `queries`. `export` writes the feed as CSV, `latest` finds each sensor's latest
measurement, and `reproduce` computes a stored one again. `cursors` lets the service's own tasks consume the feed.
`archived` tells a reader when its request reaches measurements that have moved to the archive.
"""
