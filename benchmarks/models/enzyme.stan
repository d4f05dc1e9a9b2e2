functions {
  vector change(real t, vector z, real affinity, real turnover) {
    real bound = 1e5 * (z[1] * (0.1 - z[2]) - affinity * z[2]);
    return [-bound, bound - turnover * z[2], turnover * z[2]]';
  }
}
data { int n; array[n] real ts, products; }
parameters { real<lower=0> affinity, turnover, noise; }
model {
  [affinity, turnover] ~ lognormal([0, 1], 1);
  noise ~ normal(0, 0.5);
  products ~ normal(ode_bdf_tol(change, [10, 0, 0]', 0, ts, 1e-6, 1e-8, 100000, affinity, turnover)[:, 3], noise);
}
