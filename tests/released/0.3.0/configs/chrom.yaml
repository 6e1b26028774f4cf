# CHROM, the chrominance method of de Haan and Jeanne (2013).
format: 1
method: chrom
regions: grid
reader: fft
method_options:
  interval_s: 1.6  # 32 frames at 20 fps; intervals overlap by half
