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

#include "hermitian.h"

// A channel, a precoder, and what the users receive from it. Until W is scaled, its power stands in for the noise.
template <class V> struct Beams {
  Complex<V> h[K][M], w[K][M];  // w[k] is column k of W
  V d[K], target[K];  // d_k and b_k^2
  Complex<V> own[K];  // Y_kk
  V signal[K];        // |Y_kk|^2
  V leakage[K], powers[K];

  // The sum of x y, or of x conj(y), as four sums that do not wait for each other.
  template <bool Conjugates> static INLINE Complex<V> dot(const Complex<V> (&x)[M], const Complex<V> (&y)[M]) {
    V rr = {}, ii = {}, ir = {}, ri = {};
    TINY for (int m = 0; m < M; ++m)
      rr += x[m].re * y[m].re, ii += x[m].im * y[m].im, ir += x[m].im * y[m].re, ri += x[m].re * y[m].im;
    return Conjugates ? Complex<V>{rr + ii, ir - ri} : Complex<V>{rr - ii, ir + ri};
  }
  INLINE Complex<V> row_product(int k, int j) const { return dot<true>(h[k], h[j]); }
  INLINE Complex<V> received(int k, int j) const { return dot<false>(h[k], w[j]); }

  INLINE V power(const Group& group) {
    WHOLE FOR_ITEMS(k, K) {
      powers[k] = dot<true>(w[k], w[k]).re;
    }
    group.sync();
    const V total = total_of<K>(powers);
    group.sync();
    return total;
  }

  // Returns the power.
  V measure(const Group& group) {
    WHOLE FOR_ITEMS(k, K) {
      V sum = {};
      SMALL for (int j = 0; j < K; ++j) {
        const Complex<V> y = received(k, j);
        if (j == k) own[k] = y, signal[k] = squared(y);
        else sum += squared(y);
      }
      leakage[k] = sum;
    }
    return power(group);
  }
};

// What an update tells its caller, besides `signal` and `leakage`.
template <class V> struct Update { V power, cancellation; };

// K <= M. The reception follows from C = (R + lambda / D)^-1 alone, and needs neither W nor a square root.
// C is kept with its factors of d taken out, so that it stays finite when a user is switched off (d_k = 0):
//   C_kj = -d_k n_kj d_j,   C_kk = d_k (inverses_k - d_k n_kk),
//   Y_kj = lambda n_kj b_j,   Y_kk = (reach_k + lambda n_kk) b_k.
template <class V> struct UserSpace : Beams<V> {
  typedef Beams<V> B;
  using B::h, B::w, B::d, B::target, B::signal, B::leakage, B::powers;
  Hermitian<V, K> r, n;
  Complex<V> column[K];
  V inverses[K], reach[K], inverse_gain[K], least_powers[K];

  INLINE void prepare(const Group& group) {
    WHOLE FOR_ITEMS(k, K) {
      WHOLE for (int j = 0; j < k; ++j) r.below(k, j) = this->row_product(k, j);
      r.diagonal[k] = this->row_product(k, k).re;
      inverse_gain[k] = r.diagonal[k] > 0 ? 1 / r.diagonal[k] : V{};
    }
    group.sync();
  }

  INLINE Complex<V> gram(int k, int j) { return r.at(k, j); }

  // Gauss-Jordan sweeps, as in hermitian.h. Returns the largest ratio of a diagonal entry to its pivot.
  INLINE V invert(const Group& group, V lambda) {
    V worst = splat<V>(1);
    FOR_ROWS(k, K) {
      n.diagonal[k] = r.diagonal[k];
      SMALL for (int j = 0; j < k; ++j) n.below(k, j) = r.below(k, j);
    }
    group.sync();
    SMALL for (int p = 0; p < K; ++p) {
      const V left = larger(n.diagonal[p], V{}), inverse = 1 / (d[p] * left + lambda);
      if (p) worst = larger(worst, (d[p] * r.diagonal[p] + lambda) * inverse);
      FOR_ROWS(i, K) if (i != p) column[i] = scaled(n.off(i, p), d[p]);
      group.sync();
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
      group.sync();
    }
    return worst;
  }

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
    group.sync();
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

#if USERS <= ANTENNAS
template <class V> using Space = UserSpace<V>;
#else
template <class V> using Space = AntennaSpace<V>;
#endif
