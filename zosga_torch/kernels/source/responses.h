// Fits the mean responses, and takes one power iteration on each. Equation: fit_rank_one in methods/refined.py.

constexpr int M = ANTENNAS;

INLINE void split(const Arguments& a, const Group& group, int n) {
  const Entry *response = group[a.fitted] + n * int(a.rows) * M, *d = group[a.mean_d], *old = group[a.directions] + n * M;
  Entry right[M] = {}, seen[M] = {}, whole = {}, leading = {};
  Real length = {}, energy = {}, leading_energy = {};
  for (int row = 0; row < a.rows; ++row, response += M, d += M) {
    Entry left = {}, product = {};
    Real square = {};
    UNROLL for (int m = 0; m < M; ++m)
      add_product_conj(left, response[m], old[m]), add_product_conj(product, d[m], response[m]), square += squared(response[m]);
    UNROLL for (int m = 0; m < M; ++m) add_product_conj(right[m], response[m], left), add_product_conj(seen[m], d[m], left);
    whole = whole + product, energy += square, length += squared(left);
  }
  const Real scale = 1 / root(positive(length));
  UNROLL for (int m = 0; m < M; ++m) {
    right[m] = scaled(right[m], scale), leading_energy += squared(right[m]);
    add_product_conj(leading, scaled(seen[m], scale), right[m]);
  }
  const Real norm = 1 / root(positive(leading_energy));
  UNROLL for (int m = 0; m < M; ++m) group[a.turned][n * M + m] = choose(leading_energy > 0, scaled(right[m], norm), old[m]);
  group[a.gradients][2 * n] = whole, group[a.gradients][2 * n + 1] = leading;
  group[a.energies][2 * n] = energy, group[a.energies][2 * n + 1] = leading_energy;
}

INLINE void run(const Arguments& a, const Group& group) {
  const int order = a.order, entries = a.rows * M;
  const Real *u = group[a.u], step = *group[a.share] / Scalar(order);
  FOR_ITEMS(row, a.rows) {
    const Entry* responses = group[a.responses] + row * M;
    Entry *fitted = group[a.fitted] + row * M, rest[M];
    UNROLL for (int m = 0; m < M; ++m) rest[m] = group[a.y][row * M + m];
    for (int n = 0; n < order; ++n)
      UNROLL for (int m = 0; m < M; ++m) rest[m] = rest[m] + scaled(responses[n * entries + m], -u[n]);
    UNROLL for (int m = 0; m < M; ++m) group[a.residual][row * M + m] = rest[m], rest[m] = scaled(rest[m], step);
    for (int n = 0; n < order; ++n)
      UNROLL for (int m = 0; m < M; ++m) fitted[n * entries + m] = responses[n * entries + m] + scaled(rest[m], u[n]);
  }
  group.sync();
  FOR_ITEMS(n, a.elements) split(a, group, n);
}
