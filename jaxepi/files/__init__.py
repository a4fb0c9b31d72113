"""The one way in which users' files are read: as people type them and as spreadsheets save them."""

from jaxepi.files.dates import parse_date
from jaxepi.files.formats import open_grid, open_table, read_table, table_of
from jaxepi.files.names import match_name
from jaxepi.files.size import Limit
from jaxepi.files.table import Table
from jaxepi.files.toml import read_toml

__all__ = [
    "Limit",
    "Table",
    "match_name",
    "open_grid",
    "open_table",
    "parse_date",
    "read_table",
    "read_toml",
    "table_of",
]
