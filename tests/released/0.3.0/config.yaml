format: 1
method: joint
regions: grid
reader: null
window_s: 10.0
hop_s: 1.0
band_bpm:
- 40.0
- 220.0
method_options:
  coherence_s: 4
regions_options:
  rows: 4
reader_options: {}
