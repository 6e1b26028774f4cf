# The first principal component, as in Mohamed-Ahmed (2020), section 3.5.1.
format: 1
method: pca
regions: skin-bayes
reader: smoothed-fft
regions_options:
  tracker: dense  # points is the dissertation's own, which detects again when the box changes size
method_options:
  interval_s: 60.0  # as for ica; the dissertation gives none
  detrend_hz: 0.76  # as for ica; without it the first component is the drift of the light
reader_options:
  smoothing_bpm: 24.0  # the dissertation gives no cut-off
