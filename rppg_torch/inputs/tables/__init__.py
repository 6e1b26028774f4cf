"""Read tables of text, as people, spreadsheets and devices save them."""

from rppg_torch.inputs.tables.reader import Table, read_table

__all__ = ["Table", "read_table"]
