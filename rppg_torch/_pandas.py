"""Tables as pandas frames. pandas is slow to import, so that waits until one is asked for."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rppg_torch.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

_TEXT = {"recording", "subject", "method", "label", "label_value", "status", "result", "source", "version"}
_TEXT |= {
    "reason",
    "failure",
    "warnings",
    "regions",
    "reader",
    "protocol",
    "settings_id",
    "trial_type",
    "report",
}
_GUARD = re.compile(r"^'(?=[\s\x00-\x1f\u200b\ufeff]*[-=+@\t\r\n\uff0b\uff0d\uff1d\uff20])")


def data_frame(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> "DataFrame":
    """A missing number is NaN, even in a column that holds nothing else."""
    import pandas

    frame = pandas.DataFrame(list(rows), columns=list(columns))
    empty = [name for name in columns if not _is_text(name) and frame[name].isna().all()]
    return frame.astype(dict.fromkeys(empty, float))


def read_frame(path: Path) -> "DataFrame":
    """One of the package's CSV files. A name such as `007` or `NA` stays as the user wrote it."""
    import pandas

    try:
        text = [name for name in pandas.read_csv(path, nrows=0) if _is_text(name)]
        frame = pandas.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=[""])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # Without the apostrophe that keeps a spreadsheet from running it.
    for name in (name for name in frame if pandas.api.types.infer_dtype(frame[name]) == "string"):
        frame[name] = frame[name].str.replace(_GUARD, "", regex=True)
    return frame


def _is_text(column: str) -> bool:
    return column in _TEXT or column.startswith("label_")
