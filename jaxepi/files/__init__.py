"""The one way in which users' files are read: as people type them and as spreadsheets save them."""

from jaxepi.files.dates import parse_date
from jaxepi.files.formats import in_folder, naming, open_grid, open_table, read_table
from jaxepi.files.names import match_name
from jaxepi.files.size import Limit
from jaxepi.files.table import Table
from jaxepi.files.toml import read_toml
from jaxepi.files.typed import table_of

__all__ = [
    "Limit",
    "Table",
    "in_folder",
    "match_name",
    "naming",
    "open_grid",
    "open_table",
    "parse_date",
    "read_table",
    "read_toml",
    "table_of",
]
