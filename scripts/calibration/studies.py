"""What the studies of the inference share: its posterior and its errors on a case, under other beliefs."""

from dataclasses import replace

import numpy as np
import torch
from labelled_cases import Case

from rppg_torch import Traces
from rppg_torch._batch import Batch, Spans
from rppg_torch.model import Posterior
from rppg_torch.model.joint.inference import Beliefs, infer_traces
from rppg_torch.model.posterior.count import Count


def with_constants(beliefs: Beliefs, **stages: dict) -> Beliefs:
    """Replace some constants, as in `with_constants(beliefs, noise={"face_share": 0.0})`."""
    changed = {stage: replace(getattr(beliefs.constants, stage), **x) for stage, x in stages.items()}
    return replace(beliefs, constants=replace(beliefs.constants, **changed))


def posterior_of(traces: Traces, beliefs: Beliefs) -> Posterior:
    """On the true clock, as `JointModel` gives it."""
    batch = Batch.of([traces], torch.zeros(()))
    return infer_traces(batch.signals, beliefs).posterior.faster(batch.stretch.item())


def errors_bpm(case: Case, posterior: Posterior) -> np.ndarray:
    """Those of the windows that can be scored."""
    starts_s, window_s, truth_bpm = case.windows()
    offsets_s = torch.tensor(starts_s - case.traces.start_s).float()[None]
    count = Count.of(posterior, Spans(offsets_s, torch.full((1, 1), window_s), window_s))
    return np.abs(count.rate_bpm[0].numpy(force=True) - truth_bpm)
