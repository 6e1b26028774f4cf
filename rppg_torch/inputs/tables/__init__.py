"""Read tables of text, as people, spreadsheets and devices save them."""

from rppg_torch.inputs.tables.reader import read_table
from rppg_torch.inputs.tables.table import Table

__all__ = ["Table", "read_table"]
