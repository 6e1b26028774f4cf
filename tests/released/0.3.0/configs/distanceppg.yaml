# DistancePPG, with the parameters of Kumar, Veeraraghavan and Sabharwal (2015), section 4.5.
format: 1
method: distanceppg
regions: planar
reader: fft
regions_options:
  epoch_s: 10.0  # T: the regions are placed again this often. The paper takes 5 under motion
  block: 0.06  # in face widths; stands for the paper's 20 pixels
method_options:
  epoch_s: 10.0  # T: the weights are computed afresh for each epoch
  pass_band_hz: [0.5, 5.0]  # B1 and B2
  amplitude_limit: 8.0  # A_th, in levels out of 255
  half_width_hz: 0.2  # b in eq. 7, which the paper does not give
  goodness_floor: 0.25  # section 7.1
  history: 4  # epochs against which the coarse rate is checked
  jump_bpm: 24.0  # a coarse rate further than this from their median is replaced
reader_options:
  taper: hamming  # section 5.4.2
