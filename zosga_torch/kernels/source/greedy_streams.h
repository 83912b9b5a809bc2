// Streams added one at a time, under regularized zero forcing. Equations: precoding/greedy_streams.py.

constexpr int K = USERS, R = RECEIVERS, M = ANTENNAS, S = STREAMS, G = SYSTEMS, N = K * S;
constexpr bool ALWAYS_DOUBLE = false;
constexpr double SINGLE_SNR = 1e6;

template <class V> INLINE Complex<V> dot(const Complex<V> (&x)[M], const Complex<V> (&y)[M]) {
  V rr = {}, ii = {}, ri = {}, ir = {};
  for (int m = 0; m < M; ++m) rr += x[m].re * y[m].re, ii += x[m].im * y[m].im, ri += x[m].re * y[m].im, ir += x[m].im * y[m].re;
  return {rr - ii, ri + ir};
}

template <class V, int Size> INLINE V energy(const Complex<V> (&x)[Size]) {
  V sum = {};
  for (int i = 0; i < Size; ++i) sum += squared(x[i]);
  return sum;
}

template <class V, int Size> INLINE void normalise(Complex<V> (&x)[Size]) {
  const V factor = 1 / root(positive(energy(x)));
  for (int i = 0; i < Size; ++i) x[i] = scaled(x[i], factor);
}

// Water-filling, for beams of some `power` of which their streams have `heard` so much.
template <class V> struct Level {
  V costs = {}, weights = {};

  static INLINE V cost_of(V power, V heard) { return power / positive(heard) * Element<V>(1.0 / BUDGETS); }
  INLINE void add(V power, V heard, V weight) { costs += cost_of(power, heard), weights += heard > 0 ? weight : V{}; }

  INLINE V factor(V power, V heard, V weight) const {
    const V cost = cost_of(power, heard), own = heard > 0 ? weight : V{};
    return larger(own * (1 + (costs - cost)) - (weights - own) * cost, V{}) / positive(weights) / positive(power);
  }
};

// A user's next stream, and the chosen ones as they would be beside it.
template <class V> struct Candidate {
  typedef Complex<V> Z;
  Z row[M], spared[G][M], beam[M], change[M], gram[R][R], square[R][R], receiver[R];
  Z shares[STEPS], of_spared[STEPS];
  V factors[STEPS], signal[STEPS], interference[STEPS], loads[BUDGETS], rate;

  // Of `gram`, which it overwrites.
  INLINE void find_strongest_direction() {
    for (int round = 0; round < (R > 1 ? SQUARINGS : 0); ++round) {
      V trace = {};
      for (int r = 0; r < R; ++r) trace += larger(gram[r][r].re, -gram[r][r].re);
      const V inverse = 1 / positive(trace);
      for (int r = 0; r < R; ++r)
        for (int t = 0; t < R; ++t) square[r][t] = scaled(gram[r][t], inverse);
      for (int r = 0; r < R; ++r)
        for (int t = 0; t <= r; ++t) {
          Z sum = {};
          for (int i = 0; i < R; ++i) add_product_conj(sum, square[r][i], square[t][i]);
          gram[t][r] = conj(sum), gram[r][t] = sum;
        }
    }
    V largest = gram[0][0].re;
    for (int r = 0; r < R; ++r) receiver[r] = gram[r][0];
    for (int t = 1; t < R; ++t) {
      for (int r = 0; r < R; ++r) receiver[r] = choose(gram[t][t].re > largest, gram[r][t], receiver[r]);
      largest = larger(largest, gram[t][t].re);
    }
    normalise(receiver);
  }
};

template <class V> struct Solver {
  typedef Element<V> T;
  typedef Complex<V> Z;
  Z h[K][R][M], towards[G][K][R][M];
  Z found[N][R], receivers[N][R], final_rows[N][M], final_beams[N][M], work[N][M];  // by user, and then by its streams
  Z rows[STEPS][M], beams[STEPS][M], received[STEPS][STEPS];
  Candidate<V> candidates[K];
  V user[STEPS], alpha[STEPS];  // a step that added no stream has the user -1
  V weight[K], taken[K], uses[G][BUDGETS], per_energy[N], loads[BUDGETS];

  INLINE V allowed(const Arguments& a, const Group& group, int lane, int g, int m) const {
    return widened<V>(group[a.amplitude][a.owners[m]], lane) > 0 ? widened<V>(group[a.allowed][g * M + m], lane) : V{};
  }

  // Returns the total SNR.
  INLINE V load(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(k, K) {
      weight[k] = widened<V>(group[a.weights][k], lane), taken[k] = V{};
      for (int r = 0; r < R; ++r)
        for (int m = 0; m < M; ++m) {
          const V gain = widened<V>(group[a.gains][k], lane) * widened<V>(group[a.amplitude][a.owners[m]], lane);
          taken[k] += squared(h[k][r][m] = scaled(widened<V>(group[a.h][(k * R + r) * M + m], lane), gain));
        }
    }
    FOR_ITEMS(g, G) {
      for (int t = 0; t < BUDGETS; ++t) uses[g][t] = V{};
      for (int m = 0; m < M; ++m) uses[g][a.owners[m]] = larger(uses[g][a.owners[m]], allowed(a, group, lane, g, m));
    }
    group.sync();
    const V snr = total_of<K>(taken);
    group.sync();
    return snr;
  }

  INLINE void propose(int k) {
    Candidate<V>& c = candidates[k];
    for (int r = 0; r < R; ++r)
      for (int t = 0; t < R; ++t) c.gram[r][t] = dot(h[k][r], towards[G > 1 ? k : 0][k][t]);
    c.find_strongest_direction();
    for (int m = 0; m < M; ++m) {
      c.row[m] = Z{};
      for (int r = 0; r < R; ++r) add_product_conj(c.row[m], h[k][r][m], c.receiver[r]);
    }
    for (int g = 0; g < G; ++g) {
      for (int m = 0; m < M; ++m) {
        c.spared[g][m] = Z{};
        for (int r = 0; r < R; ++r) add_product(c.spared[g][m], towards[g][k][r][m], c.receiver[r]);
      }
      const V inverse = 1 / (T(1.0 / BUDGETS) + dot(c.spared[g], c.row).re);
      for (int m = 0; m < M; ++m) c.spared[g][m] = scaled(c.spared[g][m], inverse);
    }
  }

  // Stream i's beam beside candidate k, which is stream n. With `serving`, `change` gets the spared beam that it takes.
  INLINE void form_beam(int k, int i, int n) {
    Candidate<V>& c = candidates[k];
    const V owner = i < n ? user[i] : splat<V>(k);
    for (int m = 0; m < M; ++m) {
      Z change = c.spared[0][m];
      for (int g = 1; g < G; ++g) change = choose(owner == T(g), c.spared[g][m], change);
      if constexpr (G > 1) c.change[m] = change;
      c.beam[m] = i < n ? beams[i][m] : Z{};
      add_product(c.beam[m], c.shares[i], change);
    }
  }

  // The rate with candidate k as stream n.
  INLINE V score(const Arguments& a, int k, int n) {
    Candidate<V>& c = candidates[k];
    Level<V> level;
    for (int i = 0; i <= n; ++i) {
      c.shares[i] = i < n ? negated(dot(c.row, beams[i])) : Z{splat<V>(1), V{}};
      if constexpr (G == 1) c.of_spared[i] = dot(i < n ? rows[i] : c.row, c.spared[0]);
      form_beam(k, i, n);
      c.factors[i] = energy(c.beam), c.signal[i] = squared(dot(i < n ? rows[i] : c.row, c.beam)), c.interference[i] = splat<V>(1);
      level.add(c.factors[i], c.signal[i], i < n ? alpha[i] : weight[k]);
    }
    for (int t = 0; t < BUDGETS; ++t) c.loads[t] = V{};
    for (int i = 0; i <= n; ++i) {
      const V power = c.factors[i];
      c.factors[i] = level.factor(power, c.signal[i], i < n ? alpha[i] : weight[k]);
      if constexpr (BUDGETS == 1) c.loads[0] += power * c.factors[i];
      else {
        form_beam(k, i, n);
        for (int m = 0; m < M; ++m) c.loads[a.owners[m]] += squared(c.beam[m]) * c.factors[i];
      }
    }
    for (int i = 0; i <= n; ++i) {
      const V owner = i < n ? user[i] : splat<V>(k);
      V fullest = {};
      for (int t = 0; t < BUDGETS; ++t) {
        V is_used = uses[0][t];
        for (int g = 1; g < G; ++g) is_used = owner == T(g) ? uses[g][t] : is_used;
        fullest = larger(fullest, c.loads[t] * is_used);
      }
      c.factors[i] /= positive(fullest);
      if constexpr (G > 1) form_beam(k, i, n);
      for (int j = 0; j <= n; ++j) {
        Z y = i == n ? Z{} : j == n ? negated(c.shares[i]) : received[j][i];
        add_product(y, c.shares[i], G > 1 ? dot(j < n ? rows[j] : c.row, c.change) : c.of_spared[j]);
        if (j == i) c.signal[j] = squared(y) * c.factors[i];
        else c.interference[j] += squared(y) * c.factors[i];
      }
    }
    V rate = {};
    for (int i = 0; i <= n; ++i) rate += (i < n ? alpha[i] : weight[k]) * log2_one_plus(c.signal[i] / c.interference[i]);
    return (taken[k] < T(S)) & (weight[k] > 0) ? rate : V{};
  }

  // Each lane's own `pick` becomes stream n. A lane whose pick is -1 adds zeros. Candidate 0 holds the picked one.
  INLINE void add(const Group& group, V pick, int n) {
    Candidate<V>& c = candidates[0];
    auto picked = [&](auto of) {
      Z value = {};
      for (int k = 0; k < K; ++k) value = choose(pick == T(k), of(candidates[k]), value);
      return value;
    };
    FOR_ITEMS(m, M) {
      rows[n][m] = picked([&](const Candidate<V>& each) { return each.row[m]; });
      for (int g = 0; g < G; ++g) c.spared[g][m] = picked([&](const Candidate<V>& each) { return each.spared[g][m]; });
    }
    FOR_ITEMS(i, n + 1) c.shares[i] = picked([&](const Candidate<V>& each) { return each.shares[i]; });
    FOR_ITEMS(k, K) {
      for (int s = 0; s < S; ++s)
        for (int r = 0; r < R; ++r) found[k * S + s][r] = choose((pick == T(k)) & (taken[k] == T(s)), candidates[k].receiver[r], found[k * S + s][r]);
      taken[k] += pick == T(k) ? splat<V>(1) : V{};
    }
    if (group.rank == 0) {
      user[n] = pick, alpha[n] = V{};
      for (int k = 0; k < K; ++k) alpha[n] = pick == T(k) ? weight[k] : alpha[n];
    }
    group.sync();
    FOR_ITEMS(i, n + 1)
      for (int m = 0; m < M; ++m) {
        Z change = c.spared[0][m];
        for (int g = 1; g < G; ++g) change = choose(user[i] == T(g), c.spared[g][m], change);
        if (i == n) beams[i][m] = Z{};
        add_product(beams[i][m], c.shares[i], change);
      }
    FOR_ITEMS(k, K)
      for (int g = 0; g < G; ++g)
        for (int r = 0; r < R; ++r) {
          const Z heard = negated(dot(rows[n], towards[g][k][r]));
          for (int m = 0; m < M; ++m) add_product(towards[g][k][r][m], heard, c.spared[g][m]);
        }
    group.sync();
    FOR_ITEMS(j, n + 1)
      for (int i = 0; i <= n; ++i) received[j][i] = dot(rows[j], beams[i]);
    group.sync();
  }

  // Returns the rate.
  INLINE V from_first_user(const Arguments& a, const Group& group, int lane, u32 used, int rank) {
    FOR_ITEMS(k, K) {
      taken[k] = V{};
      for (int i = k * S; i < k * S + S; ++i)
        for (int r = 0; r < R; ++r) found[i][r] = Z{};
      for (int g = 0; g < G; ++g)
        for (int m = 0; m < M; ++m) {
          const V is_allowed = allowed(a, group, lane, g, m);
          for (int r = 0; r < R; ++r) towards[g][k][r][m] = scaled(conj(h[k][r][m]), is_allowed);
        }
    }
    group.sync();
    V best = {};
    for (int n = 0; n < STEPS; ++n) {
      FOR_ITEMS(k, K) propose(k), candidates[k].rate = score(a, k, n);
      group.sync();
      V pick = splat<V>(-1);
      for (int k = 0; k < K; ++k) {
        const V rate = candidates[k].rate;
        V better = {};
        for (int j = 0; j < K && !n; ++j) better += (j < k ? candidates[j].rate >= rate : candidates[j].rate > rate) ? splat<V>(1) : V{};
        const auto wins = (rate > best) & (better == T(n ? 0 : rank));
        pick = wins ? splat<V>(k) : pick, best = wins ? rate : best;
      }
      group.sync();
      if (!(lane_bits<V>(pick >= 0) & used)) break;
      add(group, pick, n);
    }
    return best;
  }

  // Regularized zero forcing for `receivers`. Sherman-Morrison adds one stream after the other.
  INLINE void find_beams(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(i, N)
      for (int m = 0; m < M; ++m) {
        final_rows[i][m] = Z{};
        for (int r = 0; r < R; ++r) add_product_conj(final_rows[i][m], h[i / S][r][m], receivers[i][r]);
      }
    for (int g = 0; g < G; ++g) {
      FOR_ITEMS(i, N)
        for (int m = 0; m < M; ++m) work[i][m] = scaled(conj(final_rows[i][m]), allowed(a, group, lane, g, m));
      group.sync();
      for (int p = 0; p < N; ++p) {
        const V inverse = 1 / (T(1.0 / BUDGETS) + dot(final_rows[p], work[p]).re);
        group.sync();
        FOR_ITEMS(m, M) work[p][m] = scaled(work[p][m], inverse);
        group.sync();
        FOR_ITEMS(i, N) {
          if (i == p) continue;
          const Z heard = negated(dot(final_rows[p], work[i]));
          for (int m = 0; m < M; ++m) add_product(work[i][m], heard, work[p][m]);
        }
        group.sync();
      }
      FOR_ITEMS(i, N)
        for (int m = 0; m < M && (G == 1 || i / S == g); ++m) final_beams[i][m] = work[i][m];
    }
    FOR_ITEMS(i, N) per_energy[i] = energy(receivers[i]) > 0 ? weight[i / S] / positive(energy(final_beams[i])) : V{};
    group.sync();
  }

  INLINE void turn_receivers(const Group& group) {
    FOR_ITEMS(i, N) {
      for (int m = 0; m < M; ++m) work[i][m] = Z{};
      for (int j = 0; j < N; ++j) {
        if (j != i && j / S == i / S) continue;
        Z overlap = {};
        for (int m = 0; m < M; ++m) add_product_conj(overlap, final_beams[i][m], final_beams[j][m]);
        for (int m = 0; m < M; ++m) add_product(work[i][m], scaled(overlap, per_energy[j]), final_beams[j][m]);
      }
      for (int r = 0; r < R; ++r) found[i][r] = dot(h[i / S][r], work[i]);
      normalise(found[i]);
      for (int r = 0; r < R; ++r) receivers[i][r] = scaled(receivers[i][r], T(1 - TURN_SHARE)) + scaled(found[i][r], T(TURN_SHARE));
      normalise(receivers[i]);
    }
    group.sync();
  }

  INLINE void write_beams(const Arguments& a, const Group& group, int lane, u32 used) {
    if (group.rank == 0) {
      Level<V> level;
      auto heard = [&](int i) { return squared(dot(final_rows[i], final_beams[i])); };
      for (int i = 0; i < N; ++i) level.add(energy(final_beams[i]), heard(i), weight[i / S]);
      for (int i = 0; i < N; ++i) per_energy[i] = level.factor(energy(final_beams[i]), heard(i), weight[i / S]);
      for (int t = 0; t < BUDGETS; ++t) loads[t] = V{};
      for (int i = 0; i < N; ++i)
        for (int m = 0; m < M; ++m) loads[a.owners[m]] += squared(final_beams[i][m]) * per_energy[i];
    }
    group.sync();
    FOR_ITEMS(i, N) {
      V fullest = {};
      for (int t = 0; t < BUDGETS; ++t) fullest = larger(fullest, loads[t] * uses[G > 1 ? i / S : 0][t]);
      const V amplitude = root(per_energy[i] / positive(fullest));
      for (int m = 0; m < M; ++m) narrow(group[a.precoder][(i / S * M + m) * S + i % S], scaled(final_beams[i][m], amplitude), lane, used);
    }
  }

  INLINE V solve(const Arguments& a, const Group& group, int lane, u32 used, V& best) {
    const V snr = load(a, group, lane);
    best = splat<V>(-1);
    for (int rank = 0; rank < FIRST_USERS; ++rank) {
      const V rate = from_first_user(a, group, lane, used, rank);
      FOR_ITEMS(i, N)
        for (int r = 0; r < R; ++r) receivers[i][r] = choose(rate > best * T(1 + TIE), found[i][r], receivers[i][r]);
      best = larger(best, rate);
      group.sync();
    }
    for (int turn = 0; turn <= TURNS; ++turn) {
      if (turn) turn_receivers(group);
      find_beams(a, group, lane);
    }
    write_beams(a, group, lane, used);
    return snr * T(1 / SINGLE_SNR);
  }
};

#include "fallback.h"
