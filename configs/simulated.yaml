# For the table that `torchslice simulate mixed --out mixed.csv` writes.
data: mixed.csv
categorical: "c*"
gaussian: "g*"
outcome: y
fixed_effects: "w*"
warmup: 200
