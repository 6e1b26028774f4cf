# OMIT, the orthogonal matrix image transformation of Álvarez Casado and Bordallo López (2023).
format: 1
method: omit
regions: grid
reader: fft
method_options:
  interval_s: 10.0  # our choice: the projection is renewed for each half-overlapping interval
