data: table.csv
out: format1
categorical: [colour, code]
gaussian: [height, weight]
categorical_prior: 1.0
levels: null
select: false
diagonal: false
gaussian_prior: null
outcome: ill
family: bernoulli
fixed_effects: [age, sex]
theta: null
beta: null
positive: null
process: dirichlet
alpha: Gamma(2, 1)
chains: 2
warmup: 10
draws: 8
seed: 0
scheme: anchored
initial_clusters: [1, 30]
initial_labels: null
search: true
split_merge: null
label_moves: [1, 2, 3]
keep: 4
device: cpu
dtype: float32
chunk_rows: null
missing: null
decimal: null
drop_missing: null
