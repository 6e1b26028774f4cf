"""How large an input may be. Each limit is far above what a recording of a face needs."""

from rppg_torch.errors import InputError

MAX_SIDE_PX = 8192
MAX_DURATION_S = 12 * 3600
MAX_FPS = 2000
MAX_SAMPLES = 5_000_000
MAX_CELLS = 30_000_000


def check_resolution(width: int, height: int, name: object) -> None:
    """Raise if a picture, which messages call `name`, has too many pixels a side."""
    if max(width, height) > MAX_SIDE_PX:
        raise InputError(
            f"{name} is {width} x {height}, past the limit of {MAX_SIDE_PX} pixels a side. Scale it down."
        )


def check_duration(duration_s: float, name: object, advice: str) -> None:
    """`advice` is what rescues this kind of input."""
    if duration_s > MAX_DURATION_S:
        raise InputError(
            f"{name} spans {duration_s / 3600:.4g} hours, "
            f"past the limit of {MAX_DURATION_S // 3600} hours. {advice}"
        )
