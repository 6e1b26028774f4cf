# POS, the plane orthogonal to the skin, of Wang, den Brinker, Stuijk and de Haan (2017).
format: 1
method: pos
regions: grid
reader: fft
method_options:
  interval_s: 1.6  # l: 32 frames at 20 fps, long enough for one slow beat
