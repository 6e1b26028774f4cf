# The face averaging baseline of Kumar, Veeraraghavan and Sabharwal (2015), section 5.1.
format: 1
method: face-average
regions: box
reader: fft
method_options:
  pass_band_hz: [0.5, 5.0]  # section 2.1
reader_options:
  taper: hamming  # section 5.4.2
