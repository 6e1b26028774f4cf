from types import SimpleNamespace
from rppg_torch.result import Window
def assess(traces,pulse,reader,start_s,window_s):
    rates=reader(pulse,traces.fps,start_s=start_s-traces.start_s,window_s=window_s).tolist()
    return SimpleNamespace(windows=[Window(s,s+window_s,r,r,r-1,r+1,1.0) if r==r else Window(s,s+window_s,reason="No pulse.") for s,r in zip(start_s.tolist(),rates)])
