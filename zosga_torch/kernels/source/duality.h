// Least power and max-min SINR by uplink-downlink duality. Equations: precoding/duality.py.

#undef SMALL
#if USERS <= 6 && !defined(ONE_LANE)
#define SMALL UNROLL
#else
#define SMALL
#endif
#include "hermitian.h"

constexpr int K = USERS, M = ANTENNAS;
constexpr bool ALWAYS_DOUBLE = true;

template <class V> struct Solver {
  typedef Complex<V> Z;
  Z g[K][M], w[K][M];  // w[k] is user k's beam
  Hermitian<V, K> gram;
  Invertible<V, K> y;
  V inverse[K][K];  // of Z
  V target[K], dual[K], amplitude[K], q[K], ratio[K], norm[K], diagonal[K], factor[K], tangent[K], row[K], slope[K];

  // Y, q and each SINR_k / target_k.
  INLINE void uplink(const Group& group) {
    FOR_ROWS(k, K) amplitude[k] = root(dual[k]);
    group.sync();
    FOR_ROWS(k, K) {
      y.diagonal[k] = gram.diagonal[k] * dual[k];
      SMALL for (int j = 0; j < k; ++j) y.below(k, j) = scaled(gram.below(k, j), amplitude[k] * amplitude[j]);
    }
    y.invert(group, splat<V>(1));
    FOR_ROWS(k, K) {
      V product = {}, leak = {};
      SMALL for (int j = 0; j < K; ++j) {
        const Z of_gram = gram.at(k, j), of_y = y.at(k, j);
        product += (of_gram.re * of_y.re + of_gram.im * of_y.im) * amplitude[j];
        if (j != k) leak += squared(of_y);
      }
      const V own = y.diagonal[k];
      q[k] = own < 0.5 ? 1 - own : product * amplitude[k];
      ratio[k] = q[k] / (own * positive(target[k]));
      norm[k] = larger(own * q[k] - leak, own * q[k] * MARGIN);
    }
    group.sync();
  }

  INLINE V least_ratio() const {
    V least = splat<V>(-1);
    for (int k = 0; k < K; ++k) least = (target[k] > 0) & ((least < 0) | (ratio[k] < least)) ? ratio[k] : least;
    return larger(least, V{});
  }

  // Z^-1 by Gauss-Jordan sweeps. Z is positive definite, so it needs no pivoting.
  INLINE void invert_z(const Group& group, V scale) {
    FOR_ROWS(k, K) {
      diagonal[k] = positive((1 + MARGIN) * q[k] * q[k] / positive(scale * target[k]));
      SMALL for (int j = 0; j < K; ++j) inverse[k][j] = j == k ? diagonal[k] : -squared(y.off(k, j));
    }
    group.sync();
    SMALL for (int p = 0; p < K; ++p) {
      const V reciprocal = 1 / larger(inverse[p][p], diagonal[p] * MARGIN);
      FOR_ROWS(j, K) row[j] = j == p ? reciprocal : inverse[p][j] * reciprocal;
      group.sync();
      FOR_ROWS(k, K) {
        const V own = inverse[k][p];
        SMALL for (int j = 0; j < K; ++j) inverse[k][j] = k == p ? row[j] : (j == p ? V{} : inverse[k][j]) - own * row[j];
      }
      group.sync();
    }
  }

  INLINE V times_inverse(int k, const V* right) const {
    V sum = {};
    SMALL for (int j = 0; j < K; ++j) sum += inverse[k][j] * right[j];
    return sum;
  }

  INLINE void improve(const Arguments& a, const Group& group, V least, V limit, V active) {
    const V one = splat<V>(1), scale = a.minimises ? smaller(least, one) : least;
    invert_z(group, scale);
    FOR_ROWS(k, K) factor[k] = times_inverse(k, norm), row[k] = factor[k] * diagonal[k], factor[k] *= dual[k];
    group.sync();
    FOR_ROWS(k, K) tangent[k] = dual[k] * times_inverse(k, row);
    group.sync();
    const V balanced = total_of<K>(factor), along = total_of<K>(tangent);
    V rise = larger(limit - balanced, V{}) / positive(along);
    if (a.minimises) rise = smaller(rise, 1 / positive(scale) - 1);
    const V shrink = smaller(limit / positive(balanced + rise * along), one);
    FOR_ROWS(k, K) dual[k] = active > 0 ? (factor[k] + rise * tangent[k]) * shrink : dual[k];
    group.sync();
  }

  // Reads the problem. Returns 0 if a user with a target has a zero channel, and else 1.
  INLINE V load(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(k, K)
      for (int m = 0; m < M; ++m) g[k][m] = scaled(widened<V>(group[a.h][k * M + m], lane), widened<V>(group[a.gains][k], lane));
    group.sync();
    FOR_ITEMS(k, K) {
      for (int j = 0; j <= k; ++j) {
        Z sum = {};
        for (int m = 0; m < M; ++m) add_product_conj(sum, g[k][m], g[j][m]);
        if (j < k) gram.below(k, j) = sum;
        else gram.diagonal[k] = sum.re + sum.re * LOADING;
      }
      const V wanted = widened<V>(group[a.targets][k], lane);
      target[k] = gram.diagonal[k] > 0 ? wanted : V{};
      factor[k] = target[k] / positive(gram.diagonal[k]), tangent[k] = wanted - target[k];
    }
    group.sync();
    return total_of<K>(tangent) > 0 ? V{} : splat<V>(1);
  }

  // The beams that meet the targets at this scale. Returns their power.
  INLINE V downlink(const Group& group, V scale) {
    invert_z(group, scale);
    FOR_ITEMS(k, K) {
      const V size = root(times_inverse(k, dual));
      for (int m = 0; m < M; ++m) w[k][m] = Z{};
      for (int j = 0; j < K; ++j) {
        const Z weight = scaled(y.at(j, k), amplitude[j] * size);
        for (int m = 0; m < M; ++m) add_product_conj(w[k][m], weight, g[j][m]);
      }
      factor[k] = V{};
      for (int m = 0; m < M; ++m) factor[k] += squared(w[k][m]);
    }
    group.sync();
    return total_of<K>(factor);
  }

  INLINE Z received(int k, int j) const {
    Z sum = {};
    for (int m = 0; m < M; ++m) add_product(sum, g[k][m], w[j][m]);
    return sum;
  }

  INLINE V solve(const Arguments& a, const Group& group, int lane, u32 used, V& power) {
    const V one = splat<V>(1), reaches_all = load(a, group, lane), alone = total_of<K>(factor);
    const V limit = a.has_limit ? widened<V>(*group[a.limit], lane) : alone * DEFAULT_LIMIT;
    const V share = a.minimises ? smaller(limit / positive(alone), one) : limit / positive(alone);
    FOR_ITEMS(k, K) dual[k] = factor[k] * share;
    group.sync();

    V active = one, count = {}, least;
    for (int iteration = 0;; ++iteration) {
      uplink(group);
      least = least_ratio();
      V most = {};
      for (int k = 0; k < K; ++k) most = larger(most, ratio[k]);
      active = most <= least * (1 + TOLERANCE) ? (a.minimises ? is_short_of_its_end(least, most, limit) * active : V{}) : active;
      if (iteration == ITERATIONS || !(lane_bits<V>(active > 0) & used)) break;
      improve(a, group, least, limit, active);
      count += active;
    }

    const V meets_targets = (least >= 1 - TOLERANCE) | (alone == 0) ? splat<V>(a.minimises) : V{};
    const V scale = meets_targets > 0 ? one : least;
    power = downlink(group, scale);
    const V filling = meets_targets > 0 ? one : limit / positive(power);
    power *= filling;
    FOR_ITEMS(k, K)
      for (int m = 0; m < M; ++m) w[k][m] = scaled(w[k][m], root(filling)), narrow(group[a.precoder][m * K + k], w[k][m], lane, used);
    group.sync();
    FOR_ITEMS(k, K) {
      V interference = one;
      for (int j = 0; j < K; ++j) if (j != k) interference += squared(received(k, j));
      slope[k] = dual[k] * interference;
      narrow(group[a.sinr][k], squared(received(k, k)) / interference, lane, used), narrow(group[a.slopes][k], slope[k], lane, used);
    }
    group.sync();
    write_d(a, group, lane, used, scale, reaches_all / positive(meets_targets > 0 ? power : total_of<K>(slope)));
    if (group.rank == 0) {
      narrow(*group[a.power], power, lane, used), narrow(*group[a.scale], scale * reaches_all, lane, used);
      narrow(*group[a.counts], count, lane, used);
    }
    return V{};
  }

  // For least power with balanced users: 1 unless they are at their targets, or at the limit below them.
  INLINE V is_short_of_its_end(V least, V most, V limit) const {
    const V one = splat<V>(1), is_below_limit = (total_of<K>(dual) >= limit * (1 - TOLERANCE)) | (most == 0) ? V{} : one;
    return least >= 1 - TOLERANCE ? (most <= 1 + TOLERANCE ? V{} : one) : is_below_limit;
  }

  INLINE void write_d(const Arguments& a, const Group& group, int lane, u32 used, V scale, V per_row) {
    FOR_ITEMS(k, K) {
      const V common = dual[k] * per_row * widened<V>(group[a.gains][k], lane);
      Z weights[K];
      for (int j = 0; j < K; ++j) weights[j] = scaled(received(k, j), j == k ? common / positive(scale * target[k]) : -common);
      for (int m = 0; m < M; ++m) {
        Z sum = {};
        for (int j = 0; j < K; ++j) add_product_conj(sum, weights[j], w[j][m]);
        narrow(group[a.d][k * M + m], sum, lane, used);
      }
    }
  }
};

#include "fallback.h"
