# Hastie, Liverani and Richardson (2015), section 6. Their cohort is not public: this runs on `cohort`.
categorical: "c*"
outcome: y
family: bernoulli
fixed_effects: "w*"
scheme: blocked
search: false
chains: 5
initial_clusters: [1, 5, 10, 30, 50]
warmup: 0
draws: 5000
keep: 10
