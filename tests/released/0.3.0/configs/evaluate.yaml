# Settings for `rppg-torch evaluate ROOT --config evaluate.yaml`. Options on the command line win.
format: 1

# A label, then a method's name, a config file beside this one, or the keys of a config.
methods:
  joint: joint
  pos: pos
  pos-phase: {method: pos, reader: phase}

protocol: beats     # or toolbox
window_s: 10
hop_s: 1
tolerance_bpm: 5    # for the share of time within tolerance, and the mean accurate run

# dataset: ubfc-rppg              # detected by default
# only: {task: [steady, talking]} # keep the recordings with these labels
# regions: grid                   # for every method; by default each has its own
# reader: phase
# band_bpm: [40, 220]

batch_size: 8
accelerator: auto
devices: 1
nodes: 1
# workers: 4                      # extracting processes for each device
# cache: traces                   # by default, the user's cache folder
