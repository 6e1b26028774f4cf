# LGI, the local group invariance of Pilz, Zaunseder, Krajewski and Blazek (2018).
format: 1
method: lgi
regions: grid
reader: fft
method_options:
  interval_s: 10.0  # our choice: the projection is renewed for each half-overlapping interval
