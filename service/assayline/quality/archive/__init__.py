"""The archive, which moves old measurements from the database to Parquet files.

Start reading at `mover`, which does one round of the work. `planning` chooses the next file's measurements, `source`
reads them, and `layout` turns them into columns and back. `files` writes and verifies a file in the `folder`.
`dropping` then deletes its measurements, except those that `staying` names. `status` and `repairs` are for the
operator.

What readers of the feed are told is in `production/feed/archived`. Only `layout` and `files` import pyarrow.
"""
