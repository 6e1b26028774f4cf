# The first principal component, as in Mohamed-Ahmed (2020), section 3.5.1.
format: 1
method: pca
regions: skin-bayes  # for the dissertation's own tracker, add `tracker: points` to regions_options
reader: smoothed-fft
method_options:
  interval_s: 60.0  # as for ica; the dissertation gives none
  detrend_hz: 0.76  # as for ica; without it the first component is the drift of the light
reader_options:
  smoothing_bpm: 24.0  # the dissertation gives no cut-off
