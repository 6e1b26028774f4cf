"""Put one face's result together, from its traces and a method's estimate."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.config import SHORTEST_S
from rppg_torch.result import Diagnostics, FaceResult, Pulse, Variability, Window
from rppg_torch.signals import Estimate
from rppg_torch.traces import Traces
from rppg_torch.vitals.beats import beats_at
from rppg_torch.vitals.phase import follow_phase
from rppg_torch.vitals.readers import Reader
from rppg_torch.vitals.variability import measure_variability


def summarise(traces: Traces, estimate: Estimate, reader: Reader, *, window_s: float, hop_s: float) -> FaceResult:
    pulse=estimate.pulse[0]; window_s=min(window_s,traces.duration_s)
    first=math.ceil(traces.start_s/hop_s-.5/traces.fps/hop_s); last=math.floor((traces.start_s+traces.duration_s-window_s+.5/traces.fps)/hop_s)
    starts=torch.arange(first,max(first,last)+1,dtype=torch.float64)*hop_s
    rates=reader(pulse,traces.fps,start_s=starts-traces.start_s,window_s=window_s).tolist()
    ws=[Window(s,s+window_s,r,r,r-1,r+1,1.0) if r==r else Window(s,s+window_s,reason="No pulse.") for s,r in zip(starts.tolist(),rates)]
    ok=[w.rate_bpm for w in ws if w.rate_bpm]
    beats=beats_at(pulse,follow_phase(pulse[None],traces.fps,reader.band_bpm),traces.fps)+traces.start_s
    n=lambda x:None if x is None else x.numpy()
    return FaceResult(float(np.mean(ok)) if ok else None,None if ok else "No pulse.",ws,Pulse(traces.time_s.numpy(),pulse.numpy()),beats.tolist(),measure_variability(beats),diagnostics=Diagnostics(n(traces.picture),n(traces.polygons),None if estimate.region_weights is None else n(estimate.region_weights[0]),None if estimate.motion_noise is None else n(estimate.motion_noise[0]),{k:v[0].numpy() for k,v in estimate.history.items()}))
def too_short(traces): return FaceResult(None,"Too short.",[],Pulse(np.zeros(0),np.zeros(0)))
