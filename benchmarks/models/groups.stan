data { int n, count; array[n] int group; vector[n] xs, ys; }
parameters { real centre, slope; real<lower=0> spread, noise; vector[count] offsets; }
model {
  vector[count] levels = centre + spread * offsets;
  [centre, slope] ~ normal(0, 5);
  [spread, noise] ~ std_normal();
  offsets ~ std_normal();
  ys ~ normal(levels[group] + slope * xs, noise);
}
