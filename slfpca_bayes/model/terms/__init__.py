"""What covariates add to the model: design columns, effects, personal slopes and remainders."""
