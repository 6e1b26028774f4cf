"""The camera page and its server. It needs the `live` extra."""

from rppg_torch.live.server import serve

__all__ = ["serve"]
