"""Decode a local video file, or several that are one recording, with their true times and orientation."""

import heapq
import io
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np
from av.container import InputContainer

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.formats import refuse_foreign
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.limits import MAX_SAMPLES, MAX_SIDE_PX, check_resolution
from rppg_torch.inputs.video.pictures import Orientation, capture_fps, shown_size, to_frame

# FFmpeg reads from a file that Python opened and may open nothing else, so no name is ever a URL.
_NO_PROTOCOLS = {"protocol_whitelist": "none", "max_pixels": str(MAX_SIDE_PX**2)}
_TEXT_ART = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg renders these text formats as video
_INDEXED = {"mov", "matroska"}  # seeking in these is exact
_REORDER_FRAMES = 6
_MAX_STEP_BACK_S = 2.0
_MAX_STATED_FPS = 500
_MAX_DROPPED = 1.3
_ONE_THREAD_PIXELS = 500_000  # one thread keeps ahead of the tracker, and more would only compete with it

_READ_BYTES = 2**20  # each read waits for Python's lock, which the tracker mostly holds

MAX_PARTS = 200

_MOST_CHUNKS = 100_000
_EBML_HEADER, _EBML_SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"


class Video:
    """The video stream of an open file.

    Attributes:
        fps: The rate of capture that the header claims.
        duration_s: The length that the header claims, if any, in the time of capture.
        n_frames: The number of frames that the header claims, or 0.
    """

    def __init__(self, path: Path, container: InputContainer, track: int) -> None:
        streams = _tracks_of(container)
        if container.format.name in _TEXT_ART:
            raise InputError(f"{path} is text, not a video.")
        if not streams:
            raise InputError(f"{path} holds no video{', only sound' if container.streams.audio else ''}.")
        if track >= len(streams):
            has = "only track 0" if len(streams) == 1 else f"tracks 0 to {len(streams) - 1}"
            raise UsageError(f"{path} has no video track {track}. It has {has}.")
        if streams[track].codec_context is None:
            raise InputError(f"{path} uses a video codec that FFmpeg cannot decode. Convert it to H.264.")
        self._path, self._container, self._stream = path, container, streams[track]
        check_resolution(self._stream.width, self._stream.height, path)
        is_small = self._stream.width * self._stream.height <= _ONE_THREAD_PIXELS
        self._stream.thread_type = "NONE" if is_small else "AUTO"
        self._stream.codec_context.options = {"max_pixels": _NO_PROTOCOLS["max_pixels"]}
        self._tick_s = float(self._stream.time_base or 0)
        self._n_damaged = 0
        self._packet_bytes: deque[int] = deque()  # of the pictures that are yet to be shown
        self.fps = float(self._stream.average_rate or self._stream.guessed_rate or 25)
        self.duration_s = self._claimed_duration_s()
        self.n_frames = self._stream.frames
        self._notes: list[str] = []
        self._speed = 1.0  # seconds of capture in a second of the file

    def use_capture_rate(self) -> None:
        """If a tag says that the file plays slower or faster than it was taken, undo that."""
        nominal_fps = float(self._stream.guessed_rate or 0)  # unlike the mean, not lowered by dropped frames
        playback_fps = nominal_fps if self.fps <= nominal_fps < _MAX_DROPPED * self.fps else self.fps
        if taken_fps := capture_fps({**self._container.metadata, **self._stream.metadata}, playback_fps):
            self._speed = playback_fps / taken_fps
            self._tick_s *= self._speed
            self.fps /= self._speed
            self.duration_s = self.duration_s and self.duration_s * self._speed
            self._notes.append(
                f"The video plays at {playback_fps:.4g} fps, but its tag says that it was taken at "
                f"{taken_fps:.4g}; used that. If it has been edited since, give --fps."
            )

    def frames(self, skip_s: float = 0.0, *, is_retimed: bool = False) -> Iterator[Frame]:
        """Yield the frames, timed from the first. Those before `skip_s` may be left out.

        `is_retimed` says that the caller replaces the times, so that nothing is said of the file's own.
        """
        pictures = self._decode()
        first = next(pictures, None)
        if first is None:
            raise InputError(f"{self._path} holds no frame that can be decoded.")
        if first.pts is None:
            stated = self._stream.codec_context.framerate  # some encoders state their clock's rate here
            self.fps = float(stated) if stated and stated < _MAX_STATED_FPS else self.fps
            if not is_retimed:
                self._notes.append(f"The video has no time stamps; assumed {self.fps:.4g} fps. See --fps.")
        elif skip_s > 0 and self._seek((first.pts * self._tick_s + skip_s) / self._speed):
            pictures = self._decode()
        time_s = 0.0
        for frame in self._shown(_in_order(self._stamp(itertools.chain([first], pictures), is_retimed))):
            time_s = frame.time_s
            yield frame
        if self.duration_s and time_s < self.duration_s - 0.5 - 2 / self.fps:
            self._notes.append(
                f"The video is cut short: it ends at {time_s:.1f} s of a stated {self.duration_s:.1f} s."
            )

    def packet_times_s(self, at_most: int = MAX_SAMPLES) -> np.ndarray:
        """Each frame's time from the first, without decoding any. In place of `frames`, not beside it."""
        packets = itertools.islice(self._packets(), at_most)
        ticks = [packet.pts for packet in packets if packet and not packet.is_discard]
        if not ticks:
            raise InputError(f"{self._path} holds no frame that can be decoded.")
        if None in ticks or len(set(ticks)) < len(ticks):  # no stamps, or ones that start again
            return np.arange(len(ticks)) / self.fps
        time_s = np.array(ticks) * self._tick_s
        steps_s = np.diff(time_s, prepend=time_s[0])
        time_s = np.sort(time_s + np.cumsum(np.where(steps_s < -_MAX_STEP_BACK_S, 1 / self.fps - steps_s, 0)))
        return time_s - time_s[0]

    @property
    def warnings(self) -> list[str]:
        """What was skipped or assumed in the frames read so far."""
        places = f"{self._n_damaged} place{'s' * (self._n_damaged > 1)}"
        damage = [f"The video is damaged in {places}; used what could be read."] if self._n_damaged else []
        return [*self._notes, *damage]

    def _shown(self, stamped: Iterable[tuple[av.VideoFrame, float]]) -> Iterator[Frame]:
        """Lay each picture the right way up, in square pixels. An orientation holds until the next one."""
        size: tuple[int, int] | None = None
        origin_s, orientation, reshaped = None, Orientation(), False
        pixel_aspect = float(self._stream.sample_aspect_ratio or 1)
        for picture, stamp_s in stamped:
            check_resolution(picture.width, picture.height, self._path)
            origin_s = stamp_s if origin_s is None else origin_s
            if size is None or picture.key_frame:
                orientation = Orientation.of(picture) or orientation
            width, height = round(picture.width * pixel_aspect) or 1, picture.height
            before, size = (
                size,
                shown_size((height, width) if orientation.transposed else (width, height), size),
            )
            if before and size != before and not reshaped:
                reshaped = True
                self._notes.append(
                    f"The frames change shape at {stamp_s - origin_s:.1f} s, from {before[0]} x {before[1]} "
                    f"to {size[0]} x {size[1]}."
                )
            n_bytes = self._packet_bytes.popleft() if self._packet_bytes else 0
            yield to_frame(picture, stamp_s - origin_s, size=size, orientation=orientation, n_bytes=n_bytes)

    def _claimed_duration_s(self) -> float | None:
        stream = self._stream
        if self._container.format.name == "avi" and stream.frames:
            return stream.frames * self._tick_s  # FFmpeg shrinks a cut file's duration to fit
        if stream.duration:
            return stream.duration * self._tick_s
        if self._container.duration and len(self._container.streams) == 1:
            # Matroska states when the file ends, where other containers state how long it lasts.
            return (self._container.duration - (self._container.start_time or 0)) / av.time_base
        return None

    def _seek(self, stamp_s: float) -> bool:
        if self._container.format.name.split(",")[0] not in _INDEXED:
            return False
        try:
            self._container.seek(int(stamp_s * av.time_base))
        except (av.FFmpegError, OverflowError):
            return False
        while len(self._packet_bytes) > 1:  # of those, only the first picture is still shown
            self._packet_bytes.pop()
        return True

    def _decode(self) -> Iterator[av.VideoFrame]:
        for packet in self._packets():
            try:
                pictures = self._stream.decode(packet)
            except av.FFmpegError:
                self._n_damaged += 1
                continue
            for picture in pictures:
                self._n_damaged += picture.is_corrupt
                yield picture

    def _packets(self) -> Iterator[av.Packet | None]:
        """Every packet that can be read, then `None`, which drains the decoder."""
        try:
            for packet in self._container.demux(self._stream):
                self._n_damaged += packet.is_corrupt
                if packet.size:
                    self._packet_bytes.append(packet.size)
                    yield packet
        except (av.FFmpegError, OSError, IndexError):  # PyAV raises IndexError at a stream born of damage
            self._n_damaged += 1
        yield None

    def _stamp(
        self, pictures: Iterable[av.VideoFrame], is_retimed: bool
    ) -> Iterator[tuple[av.VideoFrame, float]]:
        """Give each picture its time, carrying on where stamps are missing or start again."""
        last_s, offset_s = None, 0.0
        for picture in pictures:
            expected_s = 0.0 if last_s is None else last_s + 1 / self.fps
            stamp_s = expected_s if picture.pts is None else picture.pts * self._tick_s + offset_s
            if last_s is not None and stamp_s < last_s - _MAX_STEP_BACK_S:
                if not (offset_s or is_retimed):
                    self._notes.append("The video's time stamps start again; its parts were joined.")
                offset_s, stamp_s = offset_s + expected_s - stamp_s, expected_s
            last_s = stamp_s
            yield picture, stamp_s


class Chapters:
    """Videos that follow one another with no gap, read as one. It has the attributes of a `Video`."""

    def __init__(self, videos: list[Video], notes: list[str]) -> None:
        self._videos, self._notes = videos, notes
        self.n_frames = sum(video.n_frames for video in videos)

    @property
    def fps(self) -> float:
        return self._videos[0].fps

    @property
    def duration_s(self) -> float | None:
        return sum(video.duration_s or 0.0 for video in self._videos) or None

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(self._notes, *(one.warnings for one in self._videos))))

    def use_capture_rate(self) -> None:
        for video in self._videos:
            video.use_capture_rate()

    def frames(self, skip_s: float = 0.0, *, is_retimed: bool = False) -> Iterator[Frame]:
        """No frame is skipped, since each video starts where the last frame of the one before it ends."""
        start_s = 0.0
        for video in self._videos:
            for frame in video.frames(is_retimed=is_retimed):
                yield replace(frame, time_s=start_s + frame.time_s)
            start_s += frame.time_s + 1 / video.fps

    def packet_times_s(self, at_most: int = MAX_SAMPLES) -> np.ndarray:
        start_s, times_s = 0.0, []
        for video in self._videos:
            times_s.append(start_s + video.packet_times_s(at_most))
            start_s = times_s[-1][-1] + 1 / video.fps
        return np.concatenate(times_s)


@contextmanager
def open_video(paths: Path | Sequence[Path], track: int = 0) -> Iterator[Video | Chapters]:
    """Open one video track of a local file, or of several in turn, and nothing that they refer to."""
    paths = [paths] if isinstance(paths, Path) else paths
    with ExitStack() as stack:
        videos: list[Video] = []
        notes = []
        for path in paths:
            for number, part in enumerate(_parts_of(_open_file(path, stack)), 1):
                if len(videos) >= MAX_PARTS:
                    raise InputError(f"{path} brings the input past the limit of {MAX_PARTS} joined videos.")
                try:
                    videos.append(Video(path, _open_container(path, part, stack), track))
                except InputError as error:
                    if number == 1:
                        raise
                    notes.append(f"Left out part {number} of a file that was joined from several: {error}")
        if len(videos) > 1:
            notes.append(f"The input is {len(videos)} videos, which were joined end to end as one recording.")
        yield Chapters(videos, notes) if notes else videos[0]


def count_tracks(path: Path) -> int:
    """How many video tracks a file has, not counting a cover picture."""
    with ExitStack() as stack:
        return len(_tracks_of(_open_container(path, _parts_of(_open_file(path, stack))[0], stack)))


def _tracks_of(container: InputContainer) -> list[av.VideoStream]:
    cover = av.stream.Disposition.attached_pic
    return [stream for stream in container.streams.video if not stream.disposition & cover]


def _open_file(path: Path, stack: ExitStack) -> BinaryIO:
    try:
        file = stack.enter_context(path.open("rb"))
        refuse_foreign(path, file.peek())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    return file


def _open_container(path: Path, file: BinaryIO, stack: ExitStack) -> InputContainer:
    try:
        return stack.enter_context(
            av.open(file, "r", options=_NO_PROTOCOLS, metadata_errors="replace", buffer_size=_READ_BYTES)
        )
    except (av.FFmpegError, OSError):
        raise InputError(f"{path} is not a video, or is too damaged to open.") from None


def _in_order(stamped: Iterable[tuple[av.VideoFrame, float]]) -> Iterator[tuple[av.VideoFrame, float]]:
    """Sort the stamps but not the pictures: AVI stamps B-frames in the order of decoding."""
    pictures: deque[av.VideoFrame] = deque()
    stamps_s: list[float] = []
    for picture, stamp_s in stamped:
        pictures.append(picture)
        heapq.heappush(stamps_s, stamp_s)
        if len(pictures) > _REORDER_FRAMES:
            yield pictures.popleft(), heapq.heappop(stamps_s)
    yield from zip(pictures, sorted(stamps_s), strict=True)


# Files that were joined from several, byte to byte.


class _Part(io.RawIOBase):
    """Some of a file's bytes, as a file of their own."""

    def __init__(self, file: BinaryIO, start: int, end: int) -> None:
        self._file, self._start, self._size, self._at = file, start, end - start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._at, 0)
        self._file.seek(self._start + min(self._at, self._size))
        data = self._file.read(left if size < 0 else min(size, left))
        self._at += len(data)
        return data


def _parts_of(file: BinaryIO) -> list[Any]:
    """The file itself, or each of the MP4, MOV, AVI or Matroska files in it. FFmpeg would drop some."""
    size = file.seek(0, io.SEEK_END)
    starts = [at for at, opens in islice(_chunks(file, size), _MOST_CHUNKS) if opens and at]
    file.seek(0)
    return [_Part(file, *span) for span in pairwise([0, *starts, size])] if starts else [file]


def _chunks(file: BinaryIO, size: int) -> Iterator[tuple[int, bool]]:
    """Where each outermost chunk starts, and whether it is one that opens a file."""
    at = 0
    while at < size:
        file.seek(at)
        head = file.read(16)
        if head.startswith(b"RIFF"):
            length, opens = 8 + int.from_bytes(head[4:8], "little"), head[8:12] == b"AVI "
            length += length % 2
        elif head.startswith((_EBML_HEADER, _EBML_SEGMENT)) and len(head) > 4:
            n_bytes = 9 - head[4].bit_length()  # of the length, whose leading zeros count them
            length = 4 + n_bytes + int.from_bytes(head[4 : 4 + n_bytes]) % 128**n_bytes
            opens = head.startswith(_EBML_HEADER)
        elif head[4:8].isalnum():
            length, opens = int.from_bytes(head[:4]), head[4:8] == b"ftyp"
            length = int.from_bytes(head[8:16]) if length == 1 else length
        else:
            return
        if length < 8:
            return
        yield at, opens
        at += length
