// One WMMSE update for unit power and noise, in whichever space is smaller.
//
// With b_k = alpha_k m_k |u_k|, the update is
//   W = (H^H D H + lambda)^-1 H^H diag(b) = H^H (R + lambda / D)^-1 diag(b / d),   R = H H^H.
// The phase of u_k only turns column k of W, so the caller applies it once, at the end.

constexpr int K = USERS, M = ANTENNAS;

// Small systems live in the registers of a CPU, or of one CUDA thread. Unrolling large ones only slows the compiler.
#undef SMALL
#undef TINY
#if OWN_TEAM == 1 && ((USERS <= 8 && USERS <= ANTENNAS) || USERS * ANTENNAS <= 32)
#define SMALL UNROLL
#else
#define SMALL
#endif
#if OWN_TEAM == 1 && USERS * ANTENNAS <= 32
#define TINY UNROLL
#else
#define TINY
#endif

#undef HAS_TEAM
#define HAS_TEAM (OWN_TEAM > 1)
// With an odd length, rows begin in different banks of a GPU's shared memory, or sets of a CPU's cache.
constexpr int ROW = HAS_TEAM || M > 8 ? M | 1 : M;

#include "hermitian.h"
#include "wmmse_beams.h"

// What an update tells its caller, besides `signal` and `leakage`.
template <class V> struct Update { V power, cancellation; };

// K <= M. The reception follows from C = (R + lambda / D)^-1 alone, and needs neither W nor a square root.
// C is kept with its factors of d taken out, so that it stays finite when a user is switched off (d_k = 0):
//   C_kj = -d_k n_kj d_j,   C_kk = d_k (inverses_k - d_k n_kk),
//   Y_kj = lambda n_kj b_j,   Y_kk = (reach_k + lambda n_kk) b_k.
template <class V, class B> struct UserSystem : B {
  using B::d, B::target, B::signal, B::leakage, B::powers;
  Hermitian<V, K> r, n;
  Complex<V> columns[HAS_TEAM ? 2 : 1][K];
  V inverses[K], reach[K], inverse_gain[K], least_powers[K];

  INLINE void set_gain(int k, V strength) { r.diagonal[k] = strength, inverse_gain[k] = strength > 0 ? 1 / strength : V{}; }

  INLINE Complex<V> gram(int k, int j) { return r.at(k, j); }

  // Gauss-Jordan sweeps, as in hermitian.h. Returns the largest ratio of a diagonal entry to its pivot.
#if HAS_TEAM
  // Each thread has a whole row in registers, and the pivot's column stands in for its row. The rows turn by one place
  // with each sweep, which keeps that column first. The pivot's own row only changes by a factor, which is kept apart.
  INLINE V invert(const Group& group, V lambda) {
    const int i = smaller(group.rank, K - 1);
    const bool has_row = group.rank < K;
    V worst = 1, scale = 1;
    Complex<V> row[K];
    UNROLL for (int j = 0; j < K; ++j) row[j] = r.at(i, j);
    _Pragma("unroll (K <= 8 ? K : 1)") for (int p = 0; p < K; ++p) {
      Complex<V>* column = columns[p % 2];
      if (has_row) column[i >= p ? i - p : i - p + K] = scaled(row[0], scale);
      group.sync();
      const V weight = d[p], left = larger(column[0].re, V{}), inverse = 1 / (weight * left + lambda);
      if (p) worst = larger(worst, (weight * r.diagonal[p] + lambda) * inverse);
      if (group.rank == p) inverses[p] = inverse, reach[p] = left * inverse, scale = -inverse;
      const Complex<V> last = scaled(row[0], i == p ? V{} : -inverse), factor = scaled(last, weight);
      UNROLL for (int j = 1; j < K; ++j) row[j - 1] = row[j], add_product_conj(row[j - 1], factor, column[j]);
      row[K - 1] = last;
    }
    UNROLL for (int j = 0; j < K; ++j) {
      if (has_row && j < i) n.below(i, j) = scaled(row[j], scale);
      if (has_row && j == i) n.diagonal[i] = row[j].re * scale;
    }
    group.sync();
    return worst;
  }
#else
  INLINE V invert(const Group& group, V lambda) {
    V worst = splat<V>(1);
    auto& column = columns[0];
    FOR_ROWS(k, K) {
      n.diagonal[k] = r.diagonal[k];
      SMALL for (int j = 0; j < k; ++j) n.below(k, j) = r.below(k, j);
    }
    SMALL for (int p = 0; p < K; ++p) {
      const V left = larger(n.diagonal[p], V{}), inverse = 1 / (d[p] * left + lambda);
      if (p) worst = larger(worst, (d[p] * r.diagonal[p] + lambda) * inverse);
      FOR_ROWS(i, K) if (i != p) column[i] = scaled(n.off(i, p), d[p]);
      FOR_ROWS(i, K) {
        if (i == p) {
          n.diagonal[p] = V{}, inverses[p] = inverse, reach[p] = left * inverse;
          continue;
        }
        const Complex<V> entry = n.off(i, p), factor = scaled(entry, -inverse);
        n.diagonal[i] -= (entry.re * column[i].re + entry.im * column[i].im) * inverse;
        SMALL for (int j = 0; j < i; ++j) if (j != p) add_product_conj(n.below(i, j), factor, column[j]);
        if (i > p) n.below(i, p) = factor;
        else n.below(p, i) = conj(factor);
      }
    }
    return worst;
  }
#endif

  INLINE V own_inverse(int k) const { return inverses[k] - d[k] * n.diagonal[k]; }  // C_kk / d_k

  INLINE Update<V> update(const Group& group, V lambda) {
    const V cancellation = invert(group, lambda);
    FOR_ROWS(k, K) {
      V cross = {};
      SMALL for (int j = 0; j < K; ++j) if (j != k) cross += squared(n.off(k, j)) * target[j];
      cross *= lambda;
      const V own = reach[k] + lambda * n.diagonal[k], strength = larger(own, -own) * target[k];
      signal[k] = own * own * target[k];
      leakage[k] = cross * lambda;
      powers[k] = strength * own_inverse(k) - d[k] * cross;
      least_powers[k] = signal[k] * inverse_gain[k];
    }
    group.sync();
    const V power = larger(total_of<K>(powers), total_of<K>(least_powers));  // the difference can cancel; Cauchy-Schwarz cannot
    group.sync();
    return {power, cancellation};
  }
};

template <class V> struct UserSpace : UserSystem<V, Beams<V>> {
  typedef UserSystem<V, Beams<V>> B;
  using B::h, B::w, B::d, B::target, B::r, B::n, B::own_inverse;

  INLINE void prepare(const Group& group) {
    WHOLE FOR_ITEMS(k, K) {
      WHOLE for (int j = 0; j < k; ++j) r.below(k, j) = this->row_product(k, j);
      this->set_gain(k, this->row_product(k, k).re);
    }
  }

  void precode(const Group& group) {
    WHOLE FOR_ITEMS(j, K) {
      const V b = root(target[j]);
      TINY for (int m = 0; m < M; ++m) w[j][m] = scaled(conj(h[j][m]), own_inverse(j) * b);
      SMALL for (int k = 0; k < K; ++k) {
        if (k == j) continue;
        const Complex<V> factor = scaled(n.off(k, j), -d[k] * b);
        TINY for (int m = 0; m < M; ++m) add_product_conj(w[j][m], factor, h[k][m]);
      }
    }
  }
};

// K > M: the M x M system, with an explicit W.
template <class V> struct AntennaSpace : Beams<V> {
  using Beams<V>::h, Beams<V>::w, Beams<V>::d, Beams<V>::target;
  Invertible<V, M> b;

  INLINE void prepare(const Group&) {}

  INLINE Complex<V> gram(int k, int j) const { return this->row_product(k, j); }

  Update<V> update(const Group& group, V lambda) {
    FOR_ROWS(i, M) {
      b.diagonal[i] = V{};
      SMALL for (int j = 0; j < i; ++j) b.below(i, j) = Complex<V>{};
      SMALL for (int k = 0; k < K; ++k) {
        const Complex<V> weighted = scaled(h[k][i], d[k]);
        b.diagonal[i] += weighted.re * h[k][i].re + weighted.im * h[k][i].im;
        SMALL for (int j = 0; j < i; ++j) add_product_conj(b.below(i, j), h[k][j], weighted);
      }
    }
    const V cancellation = b.invert(group, lambda);
    precode(group);
    return {this->measure(group), cancellation};
  }

  void precode(const Group& group) {
    WHOLE FOR_ITEMS(k, K) {
      const V factor = root(target[k]);
      SMALL for (int i = 0; i < M; ++i) {
        Complex<V> sum = scaled(conj(h[k][i]), b.diagonal[i]);
        SMALL for (int j = 0; j < M; ++j) if (j != i) add_product_conj(sum, b.off(i, j), h[k][j]);
        w[k][i] = scaled(sum, factor);
      }
    }
    group.sync();
  }
};

#if USERS > ANTENNAS
template <class V> using Space = AntennaSpace<V>;
#elif HAS_TEAM
#include "wmmse_team.h"
template <class V> using Space = TeamSpace<V>;
#else
template <class V> using Space = UserSpace<V>;
#endif
