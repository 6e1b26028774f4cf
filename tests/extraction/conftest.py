from fractions import Fraction

import av
import numpy as np
import pytest
from scipy import signal

from rppg_torch import simulate


@pytest.fixture(scope="session")
def film():
    """Simulate a short clip with a strong, steady pulse, as a list of `(rgb, time_s)`."""

    def film(**settings):
        steady = {
            "duration_s": 6,
            "fps": 15,
            "pulse_amplitude": 0.02,
            "variability_ms": 0,
            "breathing_depth": 0,
        }
        small = {"width": 192, "height": 144, "face_size": 0.45, "rate_bpm": 84}
        return list(simulate.frames(simulate.Scene(**(steady | small | settings))))

    return film


@pytest.fixture(scope="session")
def clip(film):
    return film()


@pytest.fixture(scope="session")
def rate_of():
    """The rate in bpm of the best sinusoid in the skin's mean green, by SciPy alone."""

    def rate_of(traces):
        regions = traces.valid.float().mean(1) > 0.9 * traces.valid.float().mean(1).max()
        seen = traces.valid[regions].all(0).numpy()
        green = traces.weight[regions] @ traces.colour[regions, traces.colour.shape[1] // 2]
        bpm = np.arange(45, 200, 0.1)
        power = signal.lombscargle(
            traces.time_s.numpy()[seen], signal.detrend(green.numpy()[seen]), bpm * np.pi / 30
        )
        return bpm[power.argmax()]

    return rate_of


@pytest.fixture(scope="session")
def encode():
    """Write `(rgb, time_s)` pairs with PyAV alone, with control over what the simulator leaves fixed."""

    def encode(path, frames, *, codec="libx264", pixels="yuv420p", fps=15, options=None, **more):
        options = {"qp": "4", "preset": "ultrafast"} if options is None else options
        tick = Fraction(1, fps if path.suffix in (".avi", ".h264") else 15000)
        with av.open(f"file:{path}", "w", options=more.get("muxer", {})) as container:
            sound = container.add_stream("aac", rate=8000, layout="mono") if more.get("sound") else None
            stream = container.add_stream(codec, rate=fps, options=options)
            stream.height, stream.width = frames[0][0].shape[:2]
            stream.pix_fmt, stream.time_base = pixels, tick
            stream.codec_context.time_base = tick
            for name, value in more.get("tags", {}).items():
                setattr(stream.codec_context, name, value)
            if "rotation" in more:
                stream.set_display_rotation(more["rotation"])
            if sound:
                silence = av.AudioFrame.from_ndarray(np.zeros((1, 8192), np.float32), "fltp", "mono")
                silence.sample_rate, silence.pts = 8000, 0
                container.mux([*sound.encode(silence), *sound.encode(None)])
            for rgb, time_s in frames:
                picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), format="rgb24")
                picture = picture.reformat(format=pixels, **more.get("convert", {}))
                picture.pts, picture.time_base = round(time_s / tick), tick
                container.mux(stream.encode(picture))
            container.mux(stream.encode(None))
        return path

    return encode
