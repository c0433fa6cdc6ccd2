"""Reading problem files and claims tables. They are data: nothing in them is executed."""

from finetti.files.claims_table import ClaimsTable, read_table
from finetti.files.problem_file import load
from finetti.files.text import FileError

__all__ = ["ClaimsTable", "FileError", "load", "read_table"]
