# Walker (2007), section 4: 50 draws from three normals. s = 0.1 is the precision of the means.
gaussian: y
gaussian_prior: MeanPrecision(Normal(0, 3.1622776601683795), Gamma(0.5, 0.5))
alpha: Gamma(0.1, 0.1)
scheme: walker
search: false
warmup: 0
draws: 10000
