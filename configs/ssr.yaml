# Spatial subspace rotation (2SR), of Wang, Stuijk and de Haan (2016).
format: 1
method: ssr
regions: skin-spread  # it keeps the correlation matrix of the skin's pixels
reader: fft
method_options:
  interval_s: 1.0  # l, the temporal stride
