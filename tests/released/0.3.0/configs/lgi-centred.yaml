# LGI as its first author's PPGI-Toolbox has it. The default is that of rPPG-Toolbox and pyVHR.
format: 1
method: lgi
regions: grid
reader: fft
method_options:
  centred: true
