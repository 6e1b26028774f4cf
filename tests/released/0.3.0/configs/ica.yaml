# ICA as in Mohamed-Ahmed (2020), with the detrending of Poh, McDuff and Picard (2011).
# For Poh's own system, take regions box, reader fft and algorithm jade.
format: 1
method: ica
regions: skin-bayes  # for the dissertation's own tracker, add `tracker: points` to regions_options
reader: smoothed-fft
method_options:
  algorithm: fastica
  iterations: 15  # of FastICA; a fixed number, so that every item of a batch does the same work
  interval_s: 60.0  # Poh separates one-minute recordings
  detrend_hz: 0.76  # Poh's lambda of 10 at 15 fps
reader_options:
  smoothing_bpm: 24.0  # the dissertation gives no cut-off
