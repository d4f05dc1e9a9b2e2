functions {
  vector change(real t, vector z, vector r) {
    return [z[1] * (r[1] - r[2] * z[2]), z[2] * (r[4] * z[1] - r[3])]';
  }
}
data { int n; array[n] real ts, prey, predators; }
parameters { vector<lower=0>[4] rates; real<lower=0> x0, y0, noise; }
model {
  array[n] vector[2] states = ode_rk45_tol(change, [x0, y0]', 0, ts, 1e-6, 1e-6, 100000, rates);
  rates ~ lognormal([-0.5, -3.5, -0.3, -3.8], 0.5);
  [x0, y0] ~ lognormal([3, 2], 0.5);
  noise ~ normal(0, 0.5);
  prey ~ lognormal(log(states[:, 1]), noise);
  predators ~ lognormal(log(states[:, 2]), noise);
}
