# The Kalman filter of Jiang, Gao, Wittek and Zhao 2014, section II.
format: 1
method: kalman
regions: box
reader: lomb  # the paper's other choice is peaks
method_options:
  filter_fps: 15.0  # the trace is resampled to this rate
  alpha: -1.0  # eq. 18: -1 amplifies the pulse (H = [0, 0, 1]); 1 only smooths it (H = [1, 0, 0])
  process_noise: 0.02  # Q in eq. 14, with R = 1
  pass_band_hz: [0.66, 2.66]  # of the FIR; raise the top for rates above 160 bpm
  n_taps: 30
reader_options:
  oversampling: 4  # ofac
