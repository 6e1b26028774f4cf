# The green channel, after Verkruysse, Svaasand and Nelson (2008).
# For chapters 2 and 3 of Ruben (2015), take regions forehead or segment, and one of the readers
# peaks-ma, peaks-ar, autocorrelation, or fft with taper boxcar.
format: 1
method: green
regions: grid
reader: fft
reader_options:
  taper: hamming
  segment_s: null  # a number of seconds gives Welch's spectrum in place of the periodogram
