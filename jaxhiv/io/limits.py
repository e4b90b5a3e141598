"""Default limits on the size of input. Free of imports, so that `--help` can show them at once."""

MEGABYTE = 1_000_000
MAX_FILE_MB = 1_000.0
MAX_UNPACKED_MB = 100.0
MAX_ROWS = 10_000_000
MAX_GROUPS = 200
MAX_STEPS = 5_000
MAX_STATES = 50
