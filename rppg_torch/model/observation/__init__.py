"""Stage 1 of the joint model: colours become log changes, less what regressors explain."""
