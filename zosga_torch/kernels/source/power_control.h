// WMMSE for scalar power control. Equations: precoding/powers.py.

#include "bands.h"

constexpr int K = USERS;
constexpr bool ALWAYS_DOUBLE = false;
// Past this SNR, the square of a fading link's amplitude leaves single precision's range too early.
constexpr double SINGLE_SNR = 1e6;

template <class V> struct Solver {
  typedef Element<V> T;
  V cross[K][K], own[K], alpha[K], v[K], p[K], interference[K], d[K], terms[K];  // cross has a diagonal of zeros

  INLINE void receive(const Group& group) {
    FOR_ITEMS(i, K) {
      V sums[2] = {splat<V>(1), V{}};
      UNROLL for (int j = 0; j < K; ++j) sums[j % 2] += cross[i][j] * p[j];
      interference[i] = sums[0] + sums[1];
    }
    group.sync();
  }

  INLINE V rate(int i) const { return log2_one_plus(own[i] * p[i] / interference[i]); }

  V sum_rate(const Group& group) {
    FOR_ITEMS(i, K) terms[i] = alpha[i] * rate(i);
    group.sync();
    const V sum = total_of<K>(terms);
    group.sync();
    return sum;
  }

  void flip(const Arguments& a, const Group& group, u32 used) {
    const V one = splat<V>(1);
    FOR_ITEMS(i, K) terms[i] = alpha[i] * log2_one_plus(own[i]);
    group.sync();
    FOR_ITEMS(i, K) {
      V rank = {};
      for (int j = 0; j < K; ++j) rank += (j < i ? terms[j] >= terms[i] : terms[j] > terms[i]) ? one : V{};
      p[i] = rank == T(a.rank) ? one : V{};
    }
    group.sync();
    V best = {};
    for (int i = 0; i < K; ++i) best += terms[i] * p[i];
    for (int flips = 0; flips < 2 * K; ++flips) {
      receive(group);
      FOR_ITEMS(c, K) {
        V sum = {};
        for (int i = 0; i < K; ++i) {  // the difference may cancel, but the noise is always there
          const V others = larger(interference[i] + cross[i][c] * (1 - 2 * p[c]), one);
          sum += alpha[i] * log2_one_plus(own[i] * (i == c ? 1 - p[i] : p[i]) / others);
        }
        terms[c] = sum;
      }
      group.sync();
      V pick = -one;
      for (int c = 0; c < K; ++c) pick = terms[c] > best ? splat<V>(c) : pick, best = larger(best, terms[c]);
      if (!(lane_bits<V>(pick >= 0) & used)) break;
      FOR_ITEMS(i, K) p[i] = pick == T(i) ? 1 - p[i] : p[i];
      group.sync();
    }
  }

  INLINE void improve(const Group& group, V active) {
    FOR_ITEMS(i, K) {
      const V signal = own[i] * p[i], total = signal + interference[i], common = alpha[i] / (total * interference[i]);
      d[i] = signal * common, terms[i] = own[i] * v[i] * (total * common);
    }
    group.sync();
    FOR_ITEMS(i, K) {
      V sums[2] = {d[i] * own[i], V{}};
      UNROLL for (int j = 0; j < K; ++j) sums[j % 2] += d[j] * cross[j][i];
      v[i] = active > 0 ? terms[i] / positive(larger(sums[0] + sums[1], terms[i])) : v[i], p[i] = v[i] * v[i];
    }
    group.sync();
    receive(group);
  }

  INLINE V solve(const Arguments& a, const Group& group, int lane, u32 used, V& total) {
    auto factor = [&](int i, int j) {
      const V amplitude = widened<V>(group[a.gains][i], lane) * widened<V>(group[a.amplitude][j], lane);
      return amplitude * amplitude;
    };
    FOR_ITEMS(i, K) {
      for (int j = 0; j < K; ++j) cross[i][j] = widened<V>(group[a.h][i * K + j], lane) * factor(i, j);
      own[i] = cross[i][i], cross[i][i] = V{}, alpha[i] = widened<V>(group[a.weights][i], lane);
    }
    group.sync();
    const V strain = total_of<K>(own) * T(1 / (K * SINGLE_SNR));
    if (a.start == GREEDY) flip(a, group, used);
    FOR_ITEMS(i, K) v[i] = a.start == GIVEN ? widened<V>(group[a.given][i], lane) : a.start == FULL ? splat<V>(1) : p[i], p[i] = v[i] * v[i];
    group.sync();
    receive(group);
    V active = splat<V>(1), count = {};
    total = a.stops ? sum_rate(group) : V{};
    for (i64 iteration = 0; iteration < a.iterations; ++iteration) {
      improve(group, active);
      count += active;
      if (a.stops && all_have_stopped(active, total, sum_rate(group), a.tolerance, used)) break;
    }
    FOR_ITEMS(i, K) {
      const V amplitude = widened<V>(group[a.amplitude][i], lane) * v[i], signal = own[i] * p[i];
      const V common = alpha[i] * T(0.5 / LN2) / (signal + interference[i]);
      narrow(group[a.precoder][i], amplitude * amplitude, lane, used), narrow(group[a.rates][i], rate(i), lane, used);
      for (int j = 0; j < K && a.wants_d; ++j)
        narrow(group[a.d][i * K + j], (j == i ? common : -common * signal / interference[i]) * p[j] * factor(i, j), lane, used);
    }
    report(a, group, lane, used, total = sum_rate(group), count);
    return strain;
  }
};

#include "fallback.h"
