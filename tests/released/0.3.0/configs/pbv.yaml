# PBV, the blood volume pulse signature of de Haan and van Leest (2014).
format: 1
method: pbv
regions: grid
reader: fft
method_options:
  interval_s: 3.2  # 64 frames at 20 fps; intervals overlap by half
  signature: [0.33, 0.77, 0.53]  # R, G and B; it depends on the camera and the light
  ridge: 0.001  # our addition: keeps a clean pulse from cancelling itself
