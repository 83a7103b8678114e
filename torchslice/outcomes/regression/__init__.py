"""What all outcome families share: the design matrix, the priors of θ and β, and their updates."""
