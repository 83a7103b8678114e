# Ranganathan's note, section 6: points in the plane with a known covariance, each starting alone.
gaussian: [x, y]
gaussian_prior: MeanPrecision(Normal(0, 1), 1)
alpha: 1
scheme: polya_urn
initial_clusters: 100
split_merge: 0
search: false
warmup: 0
draws: 300
