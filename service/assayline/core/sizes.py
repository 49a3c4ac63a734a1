"""How much a request may bring. Each is set above what real plants send; docs/api.md lists them."""

MEGABYTE = 2**20

JSON_BODY = 32 * MEGABYTE
UPLOAD = 256 * MEGABYTE
CHANNELS = 20_000
REPLICATES = 200
BATCH = 1_000
PAGE = 1_000
NAME = 100
LABEL = 200
NOTE = 2_000
METADATA = 16 * 1024
METADATA_DEPTH = 16
QUEUED_FITS = 20
QUEUED_MEASUREMENTS = 4_000
