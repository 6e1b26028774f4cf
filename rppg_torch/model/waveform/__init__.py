"""Stage 4 of the joint model: the descent to the waveform, from the posterior's phase."""
