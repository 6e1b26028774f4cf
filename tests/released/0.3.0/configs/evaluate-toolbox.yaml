# The seven training-free baselines of rPPG-Toolbox, under its protocol:
#     rppg-torch evaluate ROOT --config evaluate-toolbox
format: 1
methods: [green, ica-toolbox, chrom, lgi, pbv-toolbox, pos, omit]
regions: box  # the mean of a tracked box, where the Toolbox takes a fixed and wider one
protocol: toolbox
# band_bpm: [45, 150]  # that of the Toolbox's paper; by default its present one, 36 to 198
