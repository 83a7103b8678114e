# Favaro and Walker (2013), second example and the galaxies: all clusters share one unknown precision.
gaussian: y
gaussian_prior: MeanPrecision(Normal(0, 10), Exponential(1), shared=True)
process: inverse_gaussian
b: 1
scheme: geometric
search: false
chains: 16
initial_clusters: 4
warmup: 500
draws: 1500
