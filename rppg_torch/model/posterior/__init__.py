"""Stage 3 of the joint model: the posterior over the pulse's phase and rate, given one noisy signal."""
