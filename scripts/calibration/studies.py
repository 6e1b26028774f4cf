"""What the studies of the inference share: its posterior and its errors on a case, with other constants."""

from dataclasses import replace

import numpy as np
import torch
from labelled_cases import Case

from rppg_torch import Traces
from rppg_torch.dsp.ragged import Spans
from rppg_torch.estimator import Batch
from rppg_torch.model import Posterior
from rppg_torch.model.count import Count
from rppg_torch.model.inference import Assumptions, infer_traces


def with_constants(assumptions: Assumptions, **stages: dict) -> Assumptions:
    """Replace some constants, as in `with_constants(assumptions, noise={"face_share": 0.0})`."""
    changed = {stage: replace(getattr(assumptions.constants, stage), **x) for stage, x in stages.items()}
    return replace(assumptions, constants=replace(assumptions.constants, **changed))


def posterior_of(traces: Traces, assumptions: Assumptions) -> Posterior:
    """On the true clock, as `JointModel` gives it."""
    signals = Batch([traces], torch.zeros(())).signals
    return infer_traces(signals, assumptions).posterior.faster(traces.fps / signals.fps)


def errors_bpm(case: Case, posterior: Posterior) -> np.ndarray:
    """Those of the windows that can be scored."""
    starts_s, window_s, truth_bpm = case.windows()
    count = Count.of(
        posterior, Spans.of(starts_s - case.traces.start_s, window_s, case.traces.fps, posterior.seen)
    )
    return np.abs(count.rate_bpm[0].numpy(force=True) - truth_bpm)
