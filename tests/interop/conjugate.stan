// Independent conjugate posteriors, one for each kind of constraint.
data {
  int<lower=0> N;
  array[N] int<lower=0> events;
  array[3] int<lower=0> votes;
  int<lower=0> rows_seen;
  matrix[rows_seen, 3] seen;
  real highest;
  int pick;
}
parameters {
  real<lower=0> rate;
  simplex[3] share;
  matrix[rows_seen, 3] level;
}
transformed parameters {
  real wait = 1 / rate;
}
model {
  print("rate = ", rate);
  if (rate > highest) reject("the rate is above ", highest);
  rate ~ gamma(2, 1);
  events ~ poisson(rate);
  votes ~ multinomial(share);
  to_vector(level) ~ std_normal();
  to_vector(seen) ~ normal(to_vector(level), 1);
  target += 0 * share[pick];
}
generated quantities {
  real noise = normal_rng(0, 1);
}
