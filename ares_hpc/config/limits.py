"""The stated limits on input. Anything larger is refused before it is read or allocated."""

# The decoder enforces these two, and the config is read through it.
from ares_hpc.text import MAX_LINE as MAX_LINE
from ares_hpc.text import MAX_TEXT as MAX_TEXT

MAX_CELLS = 4096
MAX_BINS = 100_000
MAX_ROWS = 1_000_000_000
MAX_CATALOGS = 256
MAX_CHAINS = 100_000
MAX_STEPS = 100_000_000
MAX_REDSHIFT = 20
MAX_COLUMNS = 5000
"""Of a text table."""
MAX_VOTABLE = 1_000_000_000
"""Bytes."""
MAX_NESTING = 32
"""Levels of brackets, dotted keys or XML elements."""
MAX_FORMULA = 2000
"""Characters in a row filter or a formula."""
