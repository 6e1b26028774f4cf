# The algorithm that rPPG-Toolbox and pyVHR call PBV, and that most papers quote under that name.
format: 1
method: pbv
regions: box
reader: fft
method_options:
  signature: estimated  # from the whole unfiltered clip
