# The algorithm that rPPG-Toolbox calls ICA, and that most papers quote under that name.
format: 1
method: ica
regions: box
reader: fft
method_options:
  algorithm: jade
  interval_s: 3600.0  # the whole clip at once
  smoothing: 100.0  # lambda, at any frame rate
  peak_in: spectrum
  pass_band_hz: [0.7, 2.5]
