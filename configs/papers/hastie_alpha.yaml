# Hastie, Liverani and Richardson (2015), figure 9: tables drawn with α from its prior, whose mean is 18.
categorical: "c*"
levels: 5
outcome: y
family: bernoulli
fixed_effects: "w*"
alpha: Gamma(9, 0.5)
scheme: blocked
search: false
chains: 2
initial_clusters: 100
warmup: 400
draws: 400
keep: 10
