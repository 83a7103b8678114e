# Favaro and Walker (2013), first example: two normals with the known variance 4. b = 0 gives h(t) = 1.
gaussian: y
gaussian_prior: MeanPrecision(Normal(0, 10), 0.25)
process: inverse_gaussian
b: 1
scheme: geometric
search: false
chains: 16
initial_clusters: 4
warmup: 500
draws: 2000
