data { int n; vector[n] means, errors; }
parameters { real centre; real<lower=0> spread; vector[n] offsets; }
model {
  centre ~ normal(0, 10);
  spread ~ normal(0, 5);
  offsets ~ std_normal();
  means ~ normal(centre + spread * offsets, errors);
}
