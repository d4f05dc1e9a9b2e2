functions {
  vector change(real t, vector z, vector r) { return [-r[1] * z[1], r[1] * z[1] - r[2] * z[2]]'; }
}
data { int n, count; array[n] real ts; array[count, n] real levels; }
parameters { vector[2] typical; vector<lower=0>[2] spreads; real<lower=0> noise; matrix[2, count] offsets; }
model {
  typical ~ normal([0, -2], 1);
  spreads ~ normal(0, 0.5);
  noise ~ std_normal();
  to_vector(offsets) ~ std_normal();
  for (p in 1:count) {
    vector[2] rates = exp(typical + spreads .* offsets[:, p]);
    levels[p] ~ normal(ode_rk45_tol(change, [10, 0]', 0, ts, 1e-6, 1e-6, 100000, rates)[:, 2], noise);
  }
}
