"""How much input is read. Each limit lies well above real use, and more is refused before any work is done."""

PROBLEM_BYTES = 10_000_000
NESTING = 32
"""Of the tables and lists in a problem file."""
TABLE_BYTES = 1_000_000_000
UNPACKED_BYTES = 500_000_000
"""Of a workbook, which is a zip archive."""
ROWS = 20_000_000
COLUMNS = 1000
