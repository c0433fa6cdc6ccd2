"""Reading problem files and claims tables. They are data: nothing in them is executed."""

from finetti.files.claims_table import read_losses
from finetti.files.problem_file import load
from finetti.files.text import FileError

__all__ = ["FileError", "load", "read_losses"]
