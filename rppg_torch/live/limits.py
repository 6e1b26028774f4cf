"""What the server accepts."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Each limit is well above what the page sends.

    Attributes:
        frame_side_px: The longer side of a frame.
        messages_per_s: Frames from one camera. Up to a second's worth may come at once.
        frames_per_request: Frames in one request, where they do not come by WebSocket.
        cameras: Cameras at one time.
        upload_bytes: The size of a dropped video.
        idle_s: How long a camera or an upload may send nothing.
    """

    frame_side_px: int = 640
    messages_per_s: float = 120.0
    frames_per_request: int = 16
    cameras: int = 4
    upload_bytes: int = 2 * 2**30
    idle_s: float = 30.0
