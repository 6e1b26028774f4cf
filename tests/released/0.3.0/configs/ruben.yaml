# Ruben (2015), chapter 4. The weights are the thesis's, times its sigma^2 of 0.0266^2.
format: 1
method: ruben
regions: forehead  # 3 x 7 super-pixels
reader: fft
method_options:
  prediction: 0.0708  # lambda1 = 100
  markov: 7.08  # lambda2 = 10000
  energy: 0.25  # ours: it keeps drift out of the exact minimum. The thesis has 0
  horizon_s: 0.833  # T = 25 frames
  memory_s: 0.667  # 2 L = 20 frames
  solver: exact  # the thesis's own is gradient; or lbfgs or adam
