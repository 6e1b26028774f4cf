"""Read video, folders of frames, arrays and text tables, with their true times."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rppg_torch.inputs.frame import Frame

__all__ = ["Frame"]


def __getattr__(name: str) -> Any:
    """`Frame` loads OpenCV, which a reader of tables has no need of."""
    if name != "Frame":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rppg_torch.inputs.frame import Frame

    return Frame
