# The joint model, this project's default. docs/model.md gives its equations.
format: 1
method: joint
regions: changes
reader: phase
method_options:
  coherence_s: 4.0  # how long the pulse keeps its amplitude and phase
  wander_bpm: 2.5  # how far the rate moves in a second
  white_noise: 0.1  # variance of the white noise over that of a step of the motion
  gain_spread: 1.0  # how far a region's gain strays from its share of skin
  colour_spread: 0.03  # how far the pulse's colour strays from that of blood
  shrinkage: 4.0  # imagined samples of independent noise, for each region and channel
  # heart: {jumps: 0.06, fades: 0.05}  # the prior of phase and rate; docs/model.md lists its options
  searches: 1  # times that the posterior over phase and rate is inferred
  solver: exact  # or lbfgs or adam, which reach the same minimum more slowly
