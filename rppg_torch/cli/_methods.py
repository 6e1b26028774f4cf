"""`rppg-torch methods`."""


def methods() -> None:
    """List the methods, front ends and rate readers, each with its source."""
    from rich.console import Console
    from rich.table import Table

    from rppg_torch.face import FRONT_ENDS
    from rppg_torch.methods import METHODS
    from rppg_torch.vitals.readers import READERS

    sections: dict[tuple[str, ...], list[tuple[str, ...]]] = {
        ("--method", "Front end", "Reader", "Source"): [
            (name, method.regions, method.reader, method.source) for name, method in METHODS.items()
        ],
        ("--regions", "Source"): [(name, front_end.source) for name, front_end in FRONT_ENDS.items()],
        ("--reader", "Source"): [(name, reader.source) for name, reader in READERS.items()],
    }
    console = Console(markup=False)
    for header, rows in sections.items():
        table = Table(*header, box=None, pad_edge=False)
        for column in table.columns[:-1]:
            column.no_wrap = True
        for row in rows:
            table.add_row(*row)
        console.print(table, "")
