"""Stage 2 of the joint model: the noise of the regions, and the weights that make one signal of them."""
