// Every way to nest Stan's types. Each unconstrained coordinate is normal, with the mean that `zoo.case.spell` reads
// from its name. With C = 0 that is all. C = 2 negates the means of imaginary parts, and adds constrained types,
// whose coordinates have as means their indices in hundredths.
functions {
  real near(real x, real mean) {
    return -square(x - mean) / 2;
  }
  real near_complex(complex z, int mean, int C) {
    return near(get_real(z), mean) + near(get_imag(z), (1 - C) * mean);
  }
  // `free` has a value's unconstrained coordinates, and `digits` all their indices but the last.
  real near_free(array[] real free, int digits) {
    real total = 0;
    for (k in 1 : size(free)) total += near(1000 * free[k], 10 * (10 * digits + k));
    return total;
  }
  array[] real free_simplex(vector s) {
    return {log(2 * s[1] / (s[2] + s[3])), log(s[2] / s[3])};
  }
}
data {
  int C;
  real lowest;
  real highest;
}
parameters {
  array[2] vector[3] a;
  matrix[2, 3] b, c;  /* matrix[2, 2] d; */
  array[3, 2] real d;
  array[2] row_vector[2] e;
  array[2] matrix[2, 2] f;
  array[2, 2] vector[2] g;
  array[2, 2] matrix[1, 2] h;
  array[2] complex_vector[2] av;
  complex_matrix[2, 2] am;
  tuple(array[2] vector[2], matrix[2, 2], real) bt;
  array[2, 2] tuple(real, array[2] vector[2]) at;
  array[2] tuple(matrix[2, 2], array[C] tuple(simplex[3], real)) ct;
  array[2, 2] tuple(vector[2], vector[0]) dt;
  matrix<lower=(lowest > highest ? 1 : 0), upper=max({1.0, 0.5})>[C, 2] boxed;
  array[C] vector<lower=bt.3 - 23>[2] shifted;
  array[C] simplex[3] share;
  array[C] ordered[2] cuts;
  array[C] cov_matrix[2] S;
}
transformed parameters {
  array[2] vector[3] twice = {2 * a[1], 2 * a[2]};
  if (a[1, 1] < lowest) reject("a[1,1] is below ", lowest);
}
model {
  target += near(bt.3, 23);
  for (i in 1 : 2) {
    for (j in 1 : 3) {
      int ij = 10 * i + j;
      target += near(a[i, j], 100 + ij) + near(b[i, j], 200 + ij) + near(c[i, j], 300 + ij);
      target += near(d[j, i], 400 + 10 * j + i);
    }
    for (j in 1 : 2) {
      int ij = 10 * i + j;
      target += near(e[i, j], 500 + ij) + near_complex(av[i, j], 100 + ij, C) + near_complex(am[i, j], 100 + ij, C);
      target += near(bt.1[i, j], 2100 + ij) + near(bt.2[i, j], 2200 + ij) + near(at[i, j].1, 1100 + ij);
      for (k in 1 : 2) {
        int ijk = 10 * ij + k;
        target += near(f[i, j, k], 6000 + ijk) + near(g[i, j, k], 7000 + ijk) + near(h[i, j, 1, k], 80010 + 100 * ij + k);
        target += near(ct[i].1[j, k], 31000 + ijk) + near(dt[i, j].1[k], 41000 + ijk);
        for (l in 1 : 2) target += near(at[i, j].2[k, l], 120000 + 10 * ijk + l);
      }
    }
  }
  for (i in 1 : C) {
    real below = S[i, 2, 1] / sqrt(S[i, 1, 1]);
    target += near_free({logit(boxed[i, 1]), logit(boxed[i, 2])}, i);
    target += near_free({log(shifted[i, 1] - (bt.3 - 23)), log(shifted[i, 2] - (bt.3 - 23))}, i);
    target += near_free(free_simplex(share[i]), i);
    target += near_free({cuts[i, 1], log(cuts[i, 2] - cuts[i, 1])}, i);
    target += near_free({log(S[i, 1, 1]) / 2, below, log(S[i, 2, 2] - square(below)) / 2}, i);
    for (j in 1 : 2) target += near_free(free_simplex(ct[i].2[j].1), 10 * i + j) + near(ct[i].2[j].2, 32200 + 10 * i + j);
  }
}
generated quantities {
  real checked = a[1, 2];
  if (checked > highest) reject("a[1,2] is above ", highest);
}
