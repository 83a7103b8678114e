# One model of the galaxies' velocities, which every scheme must agree on.
gaussian: y
alpha: 1
search: false
chains: 48
initial_clusters: 5
warmup: 1000
draws: 1500
keep: 10
