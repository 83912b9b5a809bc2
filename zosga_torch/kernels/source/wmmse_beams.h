// The channel and the precoder of wmmse.h, with the starts, and the rates and D. Equations: precoding/rates.py.

// What the users receive from a precoder. Until W is scaled, its power stands in for the noise.
template <class V> struct Users {
  V gain[K];          // scales a row of H to unit noise
  V d[K], target[K];  // d_k and b_k^2
  Complex<V> own[K];  // Y_kk
  V signal[K];        // |Y_kk|^2
  V leakage[K], powers[K];
};

// The channel and the precoder, where the solver holds them itself.
template <class V> struct Beams : Users<V> {
  typedef Element<V> T;
  typedef Users<V> B;
  using B::gain, B::own, B::signal, B::leakage, B::powers;
  Complex<V> h[K][ROW], w[K][ROW], leaked[K][ROW];  // w[k] is column k of W

  INLINE void take_channel(const Arguments& a, const Group& group, int lane, int k) {
    const Entry* row = group[a.h] + k * M;
    WHOLE for (int m = 0; m < M; ++m) h[k][m] = scaled(widened<V>(row[m], lane), gain[k]);
  }

  INLINE void start_beam(const Arguments& a, const Group& group, int lane, int k, bool is_matched, V strength, V twin_factor) {
    if (a.start == UNIFORM) start_uniformly(k, strength);
    WHOLE for (int m = 0; m < M; ++m) {
      if (a.start == GIVEN) w[k][m] = widened<V>(group[a.given][m * K + k], lane);
      else w[k][m] = scaled(is_matched ? conj(h[k][m]) : w[k][m], twin_factor);
    }
  }

  INLINE void start_uniformly(int k, V strength) {  // see heard in precoding/beams.py
    Complex<V> sum = {};
    WHOLE for (int m = 0; m < M; ++m) sum = sum + h[k][m];
    const V norm = root(T(M) / positive(strength));
    WHOLE for (int m = 0; m < M; ++m)
      w[k][m] = choose(squared(sum) < strength * T(UNHEARD * M), scaled(conj(h[k][m]), norm), Complex<V>{splat<V>(1), V{}});
  }

  INLINE void scale_beam(int k, Complex<V> factor) {
    TINY for (int m = 0; m < M; ++m) w[k][m] = w[k][m] * factor;
  }

  // The sum of x y, or of x conj(y), as four sums that do not wait for each other.
  template <bool Conjugates> static INLINE Complex<V> dot(const Complex<V> (&x)[ROW], const Complex<V> (&y)[ROW]) {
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

  // Writes W and D, and leaves the SINRs in `signal`.
  INLINE void write(const Arguments& a, const Group& group, int lane, u32 used, const V (&alpha)[K]) {
    const bool wants_d = a.wants_d;
    const V amplitude = widened<V>(*group[a.amplitude], lane);
    Entry *precoder = group[a.precoder], *d_matrix = group[a.d];
    WHOLE FOR_ITEMS(k, K) {
      V interference = splat<V>(1);
      if (wants_d) TINY for (int m = 0; m < M; ++m) leaked[k][m] = Complex<V>{};
      TINY for (int j = 0; j < K; ++j) {
        const Complex<V> y = received(k, j);
        if (j == k) {
          own[k] = y;
          continue;
        }
        interference += squared(y);
        if (wants_d) TINY for (int m = 0; m < M; ++m) add_product_conj(leaked[k][m], y, w[j][m]);
      }
      signal[k] = squared(own[k]) / interference, leakage[k] = interference + squared(own[k]);  // the SINR, and the total
      TINY for (int m = 0; m < M; ++m) narrow(precoder[m * K + k], scaled(w[k][m], amplitude), lane, used);
    }
    if (!wants_d) return;
    WHOLE FOR_ITEMS(k, K) {
      const V factor = alpha[k] * gain[k] * T(1 / LN2) / leakage[k];
      WHOLE for (int m = 0; m < M; ++m) {
        Complex<V> entry = scaled(leaked[k][m], -signal[k]);
        add_product_conj(entry, own[k], w[k][m]);
        narrow(d_matrix[k * M + m], scaled(entry, factor), lane, used);
      }
    }
  }
};
