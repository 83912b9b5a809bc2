// Zero forcing with water-filling, on a greedy choice of users. Equations: precoding/greedy.py.

constexpr int K = USERS, M = ANTENNAS;

#ifdef ONE_LANE
#include "team_gram.h"
#endif

struct Greedy {
#ifdef ONE_LANE
  Entry swept[K][K | 1], column[K], row[K];  // with an odd length, the rows begin in different banks
#else
  Entry h[K][M], swept[K][K], column[K], row[K];
#endif
  Real gain[K], alpha[K], chosen[K], rate[K];  // alpha is 0 until a user is chosen

  static INLINE Real water_filling(Real cost, Real weight, Real costs, Real weights) {
    return (weight * (1 + (costs - cost)) - (weights - weight) * cost) / positive(weights);
  }

  INLINE Real rate_alone(int c, Real weight) const { return weight * log2_one_plus(gain[c]); }

  // Of the chosen users together with c, or 0 if that cannot be.
  INLINE Real rate_with(int c, Real weight) const {
    const Real residual = swept[c][c].re, zero = {};
    const auto is_open = (chosen[c] == 0) & (residual > gain[c] * Scalar(LEAST_RESIDUAL)) & (weight > 0);
    const Real inverse = 1 / (is_open ? residual : splat<Real>(1));
    auto cost = [&](int i) { return i == c ? inverse : chosen[i] * (swept[i][i].re + squared(swept[i][c]) * inverse); };
    Real costs = {}, weights = weight, total = {}, least = {};
    for (int i = 0; i < K; ++i) costs += cost(i), weights += alpha[i];
    for (int i = 0; i < K; ++i) {
      const Real own = i == c ? weight : alpha[i], own_cost = cost(i), power = water_filling(own_cost, own, costs, weights);
      total += own * log2_one_plus(larger(power, zero) / positive(own_cost)), least = smaller(least, power);
    }
    return is_open & (least >= 0) ? total : zero;
  }

  // One Gauss-Jordan step, on each lane's own pivot. A lane whose `pick` is -1 stays as it is.
  INLINE void sweep(const Group& group, Real pick, const Real* weights) {
    Real pivot = splat<Real>(1);
    for (int j = 0; j < K; ++j) pivot = pick == Scalar(j) ? swept[j][j].re : pivot;
    FOR_ITEMS(i, K) {
      Entry down = {}, across = {};
      for (int j = 0; j < K; ++j) down = choose(pick == Scalar(j), swept[i][j], down), across = choose(pick == Scalar(j), swept[j][i], across);
      column[i] = down, row[i] = scaled(choose(pick == Scalar(i), Entry{splat<Real>(1), Real{}}, across), 1 / pivot);
    }
    group.sync();
    FOR_ITEMS(i, K) {
      for (int j = 0; j < K; ++j) {
        Entry entry = choose(pick == Scalar(j), Entry{}, swept[i][j]);
        add_product(entry, scaled(column[i], Scalar(-1)), row[j]);
        swept[i][j] = choose(pick == Scalar(i), row[j], entry);
      }
      chosen[i] = pick == Scalar(i) ? splat<Real>(1) : chosen[i], alpha[i] = chosen[i] * weights[i];
    }
    group.sync();
  }
};

INLINE void run(const Arguments& a, const Group& group) {
  static_assert(sizeof(Greedy) <= SOLVER_LENGTH * sizeof(Real));
  Greedy& g = *(Greedy*)group[a.solver];
  const Real* weights = group[a.weights];
  const Real* gains = group[a.gains];
  const Entry* h = group[a.h];
#ifdef ONE_LANE
  auto channel = [&](int k, int m) { return scaled(h[k * M + m], gains[k]); };
#else
  auto channel = [&](int k, int m) { return g.h[k][m]; };
  for (int k = 0; k < K; ++k)
    for (int m = 0; m < M; ++m) g.h[k][m] = scaled(h[k * M + m], gains[k]);
#endif
  FOR_ITEMS(k, K) {
    auto store = [&](int j, Entry entry) { g.swept[j][k] = conj(entry), g.swept[k][j] = entry; };
#ifdef ONE_LANE
    gram_row<Real>(h, k, [&](int j) { return gains[j]; }, store);
#else
    for (int j = 0; j <= k; ++j) {
      Entry sum = {};
      for (int m = 0; m < M; ++m) add_product_conj(sum, g.h[k][m], g.h[j][m]);
      store(j, sum);
    }
#endif
    g.gain[k] = g.swept[k][k].re, g.chosen[k] = g.alpha[k] = Real{};
  }
  group.sync();
  Real best = {};
  for (int size = 0; size < smaller(K, M); ++size) {
    FOR_ITEMS(c, K) g.rate[c] = size ? g.rate_with(c, weights[c]) : g.rate_alone(c, weights[c]);
    group.sync();
    Real pick = splat<Real>(-1);
    for (int c = 0; c < K; ++c) pick = g.rate[c] > best ? splat<Real>(c) : pick, best = larger(best, g.rate[c]);
    if (!(lane_bits<Real>(pick >= 0) & group.used())) break;
    g.sweep(group, pick, weights);
  }
  Real costs = {}, total_weight = {};
  for (int k = 0; k < K; ++k) costs += g.chosen[k] * g.swept[k][k].re, total_weight += g.alpha[k];
  FOR_ITEMS(k, K) {
    const Real cost = g.chosen[k] * g.swept[k][k].re;
    group[a.sinr][k] = larger(Greedy::water_filling(cost, g.alpha[k], costs, total_weight), Real{}) / positive(cost);
    if (!a.wants_beams) continue;
    const Real amplitude = root(group[a.sinr][k]);
    Entry* beam = group[a.precoder] + k;
    for (int m = 0; m < M; ++m) beam[m * K] = Entry{};
    for (int i = 0; i < K; ++i) {
      const Entry factor = scaled(g.swept[i][k], g.chosen[i] * amplitude);
      for (int m = 0; m < M; ++m) add_product_conj(beam[m * K], factor, channel(i, m));
    }
  }
}
