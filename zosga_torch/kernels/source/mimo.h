// WMMSE for users with several antennas, and for several budgets. Equations: precoding/mimo.py.
//
// Each of the N streams acts as a single-antenna user with the channel A = sqrt(alpha) B H and the target
// Q = sqrt(alpha) F^H. Scaling the antennas by 1 / sqrt(share) leaves V = (A^H A + total)^-1 A^H Q, as in wmmse.h.

constexpr int K = USERS, R = RECEIVERS, M = ANTENNAS, S = STREAMS, N = K * S, SIZE = N <= M ? N : M;
constexpr bool ALWAYS_DOUBLE = BISECTIONS > 0, SCALES_ANTENNAS = BUDGETS > 1 || PASSES > 1 || BISECTIONS > 0;
// With one budget, V = H^H Z. Between start and end, `v` then holds Z, and `gram` = H H^H stands in for H.
constexpr int ROWS = K * R;
constexpr bool IN_USER_SPACE = !SCALES_ANTENNAS && ROWS <= M;
constexpr double SINGLE_SNR = 1e5, SINGLE_CANCELLATION = 300, SINGLE_LAMBDA = 1e-12;

#undef SMALL
#if USERS * STREAMS <= 8 && RECEIVERS <= 4
#define SMALL UNROLL
#else
#define SMALL
#endif
#include "bands.h"
#include "hermitian.h"

// A matrix product, a few columns at a time: add(sum, row, i, column) for each i, and then store(row, column, sum).
// Columns past `last(row)` may be skipped.
template <class V, int Columns, int Inner, class Add, class Store, class Last>
INLINE void products(const Group& group, int rows, Add add, Store store, Last last) {
  constexpr int TILE = Columns % 4 == 0 ? 4 : Columns % 3 == 0 ? 3 : Columns % 2 == 0 ? 2 : 1;
  FOR_ITEMS(item, rows * (Columns / TILE)) {
    const int row = item / (Columns / TILE), first = item % (Columns / TILE) * TILE;
    if (first > last(row)) continue;
    Complex<V> sums[TILE] = {};
    SMALL for (int i = 0; i < Inner; ++i)
      UNROLL for (int c = 0; c < TILE; ++c) add(sums[c], row, i, first + c);
    UNROLL for (int c = 0; c < TILE; ++c) store(row, first + c, sums[c]);
  }
  group.sync();
}

template <class V> struct User {
  typedef Complex<V> Z;
  // Cholesky factors. The real part of a diagonal entry is its inverse, and the imaginary part the entry itself.
  Z covariance[R][R], factor[S][S];
  Z y[R][N], g[R][S], b[S][R];
  V alpha, rate, trace, cancellation;

  // Of I + X, in place, from the lower triangle of X. Returns log2 det, if that is wanted.
  template <int Size> INLINE V cholesky(Z (&x)[Size][Size], bool wants_determinant) {
    V bits = {};
    SMALL for (int j = 0; j < Size; ++j) {
      V excess = x[j][j].re;
      SMALL for (int t = 0; t < j; ++t) excess -= squared(x[j][t]);
      excess = larger(excess, V{});
      if (j) cancellation = larger(cancellation, (x[j][j].re + 1) / (excess + 1));
      if (wants_determinant) bits += log2_one_plus(excess);
      const V entry = root(excess + 1), inverse = 1 / entry;
      x[j][j] = {inverse, entry};
      SMALL for (int i = j + 1; i < Size; ++i) {
        SMALL for (int t = 0; t < j; ++t) add_product_conj(x[i][j], negated(x[i][t]), x[j][t]);
        x[i][j] = scaled(x[i][j], inverse);
      }
    }
    return bits;
  }

  // In place, L^-1 x or L^-H x, for the entries `stride` apart.
  template <int Size> static INLINE void forward(const Z (&l)[Size][Size], Z* x, int stride) {
    SMALL for (int i = 0; i < Size; ++i) {
      SMALL for (int t = 0; t < i; ++t) add_product(x[i * stride], negated(l[i][t]), x[t * stride]);
      x[i * stride] = scaled(x[i * stride], l[i][i].re);
    }
  }
  template <int Size> static INLINE void backward(const Z (&l)[Size][Size], Z* x, int stride) {
    SMALL for (int i = Size - 1; i >= 0; --i) {
      SMALL for (int t = i + 1; t < Size; ++t) add_product_conj(x[i * stride], negated(x[t * stride]), l[t][i]);
      x[i * stride] = scaled(x[i * stride], l[i][i].re);
    }
  }

  // From Y: G = C^-1 Y_kk, F and B.
  INLINE void receive(int k, bool wants_rate) {
    SMALL for (int r = 0; r < R; ++r) {
      SMALL for (int c = 0; c < S; ++c) g[r][c] = y[r][k * S + c];
      SMALL for (int t = 0; t <= r; ++t) {
        Z sum = {};
        SMALL for (int n = 0; n < N; ++n) {
          if (n / S == k) continue;
          if (t == r) sum.re += squared(y[r][n]);
          else add_product_conj(sum, y[r][n], y[t][n]);
        }
        covariance[r][t] = sum;
      }
    }
    cholesky(covariance, false);
    SMALL for (int c = 0; c < S; ++c) forward(covariance, &g[0][c], S);
    SMALL for (int c = 0; c < S; ++c)
      SMALL for (int t = 0; t <= c; ++t) {
        factor[c][t] = Z{};
        SMALL for (int r = 0; r < R; ++r) add_product_conj(factor[c][t], g[r][t], g[r][c]);
      }
    rate = cholesky(factor, wants_rate), trace = V{};
    SMALL for (int c = 0; c < S; ++c) backward(covariance, &g[0][c], S);
    SMALL for (int r = 0; r < R; ++r) {
      SMALL for (int c = 0; c < S; ++c) b[c][r] = conj(g[r][c]);
      forward(factor, &b[0][r], R);
      SMALL for (int c = 0; c < S; ++c) trace += squared(b[c][r]);
    }
  }

  // Entry (t, c) of F^H, for t <= c.
  INLINE Z target(int t, int c) const { return t == c ? Z{factor[c][c].im, V{}} : conj(factor[c][t]); }
};

template <class V> struct Solver {
  typedef Element<V> T;
  typedef Complex<V> Z;
  Z h[K * R][M], v[N][M], rows[N][M], scaled_rows[N][M], x[N][SIZE];  // v[n] is the beam of stream n
  Z kept[K * R][M];  // the beams of the lanes that have stopped, and at last the leaked part of D
  Z gram[IN_USER_SPACE ? ROWS : 1][IN_USER_SPACE ? ROWS : 1];
  User<V> users[K];
  Invertible<V, SIZE> system;
  V scale[M], antenna_power[M], amplitude[M], shares[BUDGETS], powers[BUDGETS], factors[BUDGETS], gains[N], root_alphas[N];
  Z receivers[N][R];  // sqrt(alpha) B

  static INLINE int row_of(int stream) { return stream / S * R + stream % S; }  // that it is matched to at the start
  static INLINE int all(int) { return 1 << 30; }

  INLINE V allowed(const Arguments& a, const Group& group, int lane, int k, int m) const {
    const V serves = widened<V>(group[a.allowed][(SYSTEMS > 1 ? k : 0) * M + m], lane);
    return amplitude[m] > 0 ? serves : V{};
  }

  template <int Width> INLINE void propagate(const Group& group, const Z (*channel)[Width]) {
    products<V, N, Width>(group, ROWS, [&](Z& sum, int i, int m, int n) { add_product(sum, channel[i][m], v[n][m]); },
                          [&](int i, int n, Z sum) { users[i / R].y[i % R][n] = sum; }, all);
  }

  SHARED_COPY void decode(const Group& group, bool wants_rates) {
    FOR_ITEMS(k, K) users[k].receive(k, wants_rates);
    group.sync();
  }

  SHARED_COPY void receive(const Group& group, bool wants_rates) { propagate(group, h), decode(group, wants_rates); }

  // A, or in user space A H^H.
  template <int Width> INLINE void form_rows(const Group& group, const Z (*channel)[Width], V heaviest) {
    FOR_ITEMS(n, N) {
      const V root_alpha = root(users[n / S].alpha * heaviest);
      Z receiver[R];
      SMALL for (int r = 0; r < R; ++r) receivers[n][r] = receiver[r] = scaled(users[n / S].b[n % S][r], root_alpha);
      root_alphas[n] = root_alpha;
      SMALL for (int m = 0; m < Width; ++m) {
        Z sum = {};
        SMALL for (int r = 0; r < R; ++r) add_product(sum, receiver[r], channel[n / S * R + r][m]);
        rows[n][m] = sum;
      }
    }
    group.sync();
  }

  // The lanes that have stopped get their beams back.
  INLINE void keep_stopped(const Group& group, V active, int width) {
    FOR_ITEMS(n, N)
      for (int m = 0; m < width; ++m) v[n][m] = kept[n][m] = choose(active > 0, v[n][m], kept[n][m]);
    group.sync();
  }

  INLINE V sum_rate(int bands) const {
    V sum = {};
    FOR_BANDS(b, bands)
      for (int k = 0; k < K; ++k) sum += b->users[k].alpha * b->users[k].rate;
    return averaged(sum, bands);
  }

  void measure_powers(const Arguments& a, const Group& group, int bands) {
    FOR_ITEMS(m, M) {
      V sum = {};
      FOR_BANDS(b, bands)
        SMALL for (int n = 0; n < N; ++n) sum += squared(b->v[n][m]);
      antenna_power[m] = averaged(sum, bands);
    }
    group.sync();
    if (group.rank == 0) {
      for (int t = 0; t < BUDGETS; ++t) powers[t] = V{};
      for (int m = 0; m < M; ++m) powers[a.owners[m]] += antenna_power[m];
    }
    group.sync();
  }

  // Transmitter t's power is multiplied by factor(t), and then all by one number, so that the fullest budget is met.
  template <class Factor> INLINE void fit(const Arguments& a, const Group& group, int bands, Factor factor) {
    FOR_ITEMS(t, BUDGETS) factors[t] = factor(t);
    group.sync();
    V fullest = {};
    for (int t = 0; t < BUDGETS; ++t) fullest = larger(powers[t] * factors[t], fullest);
    const V common = 1 / positive(fullest);
    FOR_ITEMS(m, M) {
      const V gain = root(factors[BUDGETS > 1 ? a.owners[m] : 0] * common);
      FOR_BANDS(b, bands)
        SMALL for (int n = 0; n < N; ++n) b->v[n][m] = scaled(b->v[n][m], gain);
    }
    group.sync();
  }

  INLINE void fill_tightest(const Arguments& a, const Group& group) {
    measure_powers(a, group, bands_of(a));
    fit(a, group, bands_of(a), [](int) { return splat<V>(1); });
  }

  // X = system Q, or A^H Q where the system is the antennas'.
  INLINE void apply_targets(const Group& group, const Z (&a)[N][M], int first, int count) {
    SMALL FOR_ITEMS(n, count) {
      const int k = (first + n) / S, c = (first + n) % S;
      SMALL for (int i = 0; i < SIZE; ++i) x[n][i] = Z{};
      SMALL for (int t = 0; t < S; ++t) {
        if (t > c) continue;
        const Z target = scaled(users[k].target(t, c), root_alphas[first + n]);
        SMALL for (int i = 0; i < SIZE; ++i) {
          const Z entry = N <= M ? system.at(i, k * S + t) : conj(a[k * S + t][i]);
          if (t == c) x[n][i] = x[n][i] + scaled(entry, target.re);
          else add_product(x[n][i], entry, target);
        }
      }
    }
    group.sync();
  }

  // Z, Y and each stream's power. Returns how many digits cancelled.
  INLINE V update_in_user_space(const Arguments& a, const Group& group, V total, V active) {
    SMALL FOR_ITEMS(i, N)
      SMALL for (int j = 0; j <= i; ++j) {
        Z sum = {};
        SMALL for (int r = 0; r < R; ++r) add_product_conj(sum, rows[i][j / S * R + r], receivers[j][r]);
        if (j == i) system.diagonal[i] = sum.re;
        else system.below(i, j) = sum;
      }
    const V cancellation = system.invert(group, total);
    apply_targets(group, rows, 0, N);
    FOR_ITEMS(n, N)
      SMALL for (int i = 0; i < ROWS; ++i) {
        Z sum = {};
        SMALL for (int c = 0; c < S; ++c) add_product_conj(sum, x[n][i / R * S + c], receivers[i / R * S + c][i % R]);
        v[n][i] = sum;
      }
    group.sync();
    if (a.stops) keep_stopped(group, active, ROWS);
    propagate(group, gram);
    FOR_ITEMS(n, N) {
      V re = {}, im = {};
      SMALL for (int i = 0; i < ROWS; ++i) re += v[n][i].re * users[i / R].y[i % R][n].re, im += v[n][i].im * users[i / R].y[i % R][n].im;
      V heard = {}, gain = {};  // that sum can cancel; Cauchy-Schwarz cannot
      SMALL for (int r = 0; r < R; ++r) heard += squared(users[n / S].y[r][n]), gain += gram[n / S * R + r][n / S * R + r].re;
      gains[n] = larger(re + im, heard / positive(gain));
    }
    group.sync();
    return cancellation;
  }

  // Y at unit power.
  INLINE void normalise_in_user_space(const Group& group, int bands) {
    V power = {};
    FOR_BANDS(b, bands) pool(power, total_of<N>(b->gains));
    const V norm = 1 / root(positive(averaged(power, bands)));
    FOR_BANDS(b, bands)
      FOR_ITEMS(i, ROWS)
        SMALL for (int n = 0; n < N; ++n) b->users[i / R].y[i % R][n] = scaled(b->users[i / R].y[i % R][n], norm);
    group.sync();
  }

  INLINE void enter_user_space(const Group& group) {
    products<V, ROWS, M>(group, ROWS, [&](Z& sum, int i, int m, int j) { add_product_conj(sum, h[i][m], h[j][m]); },
                         [&](int i, int j, Z sum) { if (j <= i) gram[j][i] = conj(sum), gram[i][j] = sum; }, [](int i) { return i; });
  }

  // V = H^H Z
  INLINE void leave_user_space(const Group& group) {
    FOR_ITEMS(n, N)
      for (int i = 0; i < ROWS; ++i) rows[n][i] = v[n][i];
    group.sync();
    products<V, M, ROWS>(group, N, [&](Z& sum, int n, int i, int m) { add_product_conj(sum, rows[n][i], h[i][m]); },
                         [&](int n, int m, Z sum) { v[n][m] = sum; }, all);
  }

  // The beams of `count` streams from `first` on, which share their antennas.
  INLINE V solve_beams(const Group& group, const Z (&a)[N][M], int first, int count, V total) {
    auto into_system = [&](int i, int j, Z sum) {
      if (i == j) system.diagonal[i] = sum.re;
      else if (j < i) system.below(i, j) = sum;
    };
    auto diagonal = [](int i) { return i; };
    auto into_beams = [&](int n, int m, Z sum) { v[first + n][m] = SCALES_ANTENNAS ? scaled(sum, scale[m]) : sum; };
    if constexpr (N <= M && N <= 4 && LANES > 1) {  // here whole tiles would double the work
      SMALL for (int i = 0; i < N; ++i) {
        Z sums[N] = {};
        for (int m = 0; m < M; ++m) {
          SMALL for (int j = 0; j < i; ++j) add_product_conj(sums[j], a[i][m], a[j][m]);
          sums[i].re += squared(a[i][m]);
        }
        SMALL for (int j = 0; j <= i; ++j) into_system(i, j, sums[j]);
      }
    } else if constexpr (N <= M) products<V, N, M>(group, N, [&](Z& sum, int i, int m, int j) { add_product_conj(sum, a[i][m], a[j][m]); }, into_system, diagonal);
    else products<V, M, N>(group, M, [&](Z& sum, int i, int n, int j) { add_product_conj(sum, a[n][j], a[n][i]); }, into_system, diagonal);
    const V cancellation = system.invert(group, total);
    apply_targets(group, a, first, count);
    if constexpr (N <= M) products<V, M, N>(group, count, [&](Z& sum, int n, int i, int m) { add_product_conj(sum, x[n][i], a[i][m]); }, into_beams, all);
    else products<V, M, M>(group, count, [&](Z& sum, int n, int i, int m) { add_product(sum, system.at(m, i), x[n][i]); }, into_beams, all);
    return cancellation;
  }

  // V and its powers for the present shares. Returns how many digits cancelled.
  SHARED_COPY V update(const Arguments& a, const Group& group, int lane, V total) {
    V cancellation = {};
    FOR_BANDS(b, bands_of(a))
      for (int k = 0; k < SYSTEMS; ++k) {
        if constexpr (SCALES_ANTENNAS) {
          FOR_ITEMS(m, M) {
            b->scale[m] = allowed(of_band(a, b - this), group, lane, k, m) / root(shares[a.owners[m]]);
            SMALL for (int n = 0; n < N; ++n) b->scaled_rows[n][m] = scaled(b->rows[n][m], b->scale[m]);
          }
          group.sync();
        }
        cancellation = larger(cancellation, b->solve_beams(group, SCALES_ANTENNAS ? b->scaled_rows : b->rows, k * S, N / SYSTEMS, total));
      }
    measure_powers(a, group, bands_of(a));
    return cancellation;
  }

  INLINE V carry(const Arguments& a, const Group& group, int lane, V total, int passes) {
    V cancellation = {}, factor;
    for (int pass = 0; pass < passes; ++pass) {
      cancellation = larger(cancellation, update(a, group, lane, total));
      V weighted = {};
      for (int t = 0; t < BUDGETS; ++t) weighted += shares[t] * powers[t];
      factor = 1 / positive(weighted);
      if constexpr (BUDGETS == 1) continue;
      FOR_ITEMS(t, BUDGETS) factors[t] = shares[t] * root(larger(powers[t] * factor, splat<V>(LEAST_POWER)));
      group.sync();
      const V inverse = 1 / total_of<BUDGETS>(factors);
      FOR_ITEMS(t, BUDGETS) shares[t] = larger(factors[t] * inverse, splat<V>(LEAST_SHARE));
      group.sync();
    }
    fit(a, group, bands_of(a), [&](int t) { return factor / larger(powers[t] * factor, splat<V>(1)); });
    return cancellation;
  }

  INLINE void bisect(const Arguments& a, const Group& group, int lane, V total) {
    for (int t = 0; t < BUDGETS; ++t) {
      V low = splat<V>(LAMBDA_FLOOR), high = splat<V>(1 / LAMBDA_FLOOR);
      for (int i = 0; i <= BISECTIONS; ++i) {
        const V middle = i < BISECTIONS ? root(low * high) : high;
        if (group.rank == 0) shares[t] = middle;
        group.sync();
        update(a, group, lane, total);
        low = powers[t] > 1 ? middle : low, high = powers[t] > 1 ? high : middle;
      }
    }
    fit(a, group, bands_of(a), [&](int t) { return 1 / larger(powers[t], splat<V>(1)); });
  }

  // Returns the total SNR.
  V start(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(m, M) amplitude[m] = widened<V>(group[a.amplitude][a.owners[m]], lane);
    FOR_ITEMS(t, BUDGETS) shares[t] = splat<V>(1.0 / BUDGETS);
    group.sync();
    FOR_ITEMS(k, K) {
      const V gain = widened<V>(group[a.gains][k], lane);
      users[k].alpha = widened<V>(group[a.weights][k], lane), users[k].cancellation = users[k].trace = V{};
      for (int i = k * R; i < k * R + R; ++i) {
        V sum = {};
        for (int m = 0; m < M; ++m) sum += squared(h[i][m] = scaled(widened<V>(group[a.h][i * M + m], lane), gain * amplitude[m]));
        users[k].trace += sum;
        if (i - k * R < S) gains[i - k * (R - S)] = sum;
      }
    }
    group.sync();
    FOR_ITEMS(n, N) {
      V factor = splat<V>(1);
      for (int j = 0; j < n && a.start == MATCHED; ++j) {  // see separate_twins in precoding/beams.py
        Z overlap = {};
        for (int m = 0; m < M; ++m) add_product_conj(overlap, h[row_of(n)][m], h[row_of(j)][m]);
        const V stronger = larger(gains[n], gains[j]);
        factor = squared(overlap) > stronger * stronger * T(TWIN_LIKENESS) ? factor * T(TWIN_FACTOR) : factor;
      }
      for (int m = 0; m < M; ++m) {
        const Z entry = a.start == MATCHED ? conj(h[row_of(n)][m]) : widened<V>(group[a.given][(n / S * M + m) * S + n % S], lane);
        v[n][m] = scaled(entry, factor * allowed(a, group, lane, n / S, m));
      }
    }
    group.sync();
    V snr = {};
    for (int k = 0; k < K; ++k) snr += users[k].trace;
    if (POOLS && a.start == GIVEN) return snr;  // it keeps its shares of the bands
    measure_powers(a, group, 1);
    fit(a, group, 1, [&](int t) { return a.start == MATCHED ? 1 / positive(powers[t]) : splat<V>(1); });
    return snr;
  }

  void finish(const Arguments& a, const Group& group, int lane, u32 used) {
    FOR_ITEMS(k, K) {
      User<V>& user = users[k];
      narrow(group[a.rates][k], user.rate, lane, used);
      for (int m = 0; m < M; ++m)
        for (int c = 0; c < S; ++c) narrow(group[a.precoder][(k * M + m) * S + c], scaled(v[k * S + c][m], amplitude[m]), lane, used);
      if (!a.wants_d) continue;
      const V factor = user.alpha * widened<V>(group[a.gains][k], lane) * T(1 / LN2);
      for (int r = 0; r < R; ++r) User<V>::backward(user.factor, &user.b[0][r], R);  // now U^H
      for (int m = 0; m < M; ++m) {
        for (int r = 0; r < R; ++r) {
          Z leaked = {};
          for (int n = 0; n < N; ++n)
            if (n / S != k) add_product_conj(leaked, user.y[r][n], v[n][m]);
          kept[k * R + r][m] = negated(leaked);
        }
        for (int c = 0; c < S; ++c) {
          Z& wanted = rows[k * S + c][m] = conj(v[k * S + c][m]);
          for (int r = 0; r < R; ++r) add_product_conj(wanted, kept[k * R + r][m], user.g[r][c]);
        }
        for (int r = 0; r < R; ++r) {
          Z entry = {};
          for (int c = 0; c < S; ++c) add_product_conj(entry, rows[k * S + c][m], user.b[c][r]);
          narrow(group[a.d][(k * R + r) * M + m], scaled(entry, factor * amplitude[m]), lane, used);
        }
      }
    }
  }

  INLINE V solve(const Arguments& a, const Group& group, int lane, u32 used, V& rate) {
    const int bands = bands_of(a);
    V strain = {}, active = splat<V>(1), heaviest = {}, cancellation = {}, quiet = {}, count = {};
    FOR_BANDS(b, bands) {
      strain = larger(b->start(of_band(a, b - this), group, lane) * T(1 / SINGLE_SNR), strain);
      for (int k = 0; k < K; ++k) heaviest = larger(heaviest, b->users[k].alpha);
    }
    heaviest = 1 / positive(heaviest);
    if constexpr (POOLS) fill_tightest(a, group);
    FOR_BANDS(b, bands) {
      b->receive(group, a.stops || !a.iterations);
      if constexpr (IN_USER_SPACE) b->enter_user_space(group);
    }
    rate = sum_rate(bands);
    for (i64 iteration = 0; iteration < a.iterations; ++iteration) {
      V total = {};
      FOR_BANDS(b, bands)
        for (int k = 0; k < K; ++k) total += b->users[k].alpha * heaviest * b->users[k].trace;
      total = averaged(total, bands);
      strain = larger(strain, active > 0 ? T(SINGLE_LAMBDA) / total : V{});
      if constexpr (IN_USER_SPACE) {
        FOR_BANDS(b, bands) {
          b->form_rows(group, b->gram, heaviest);
          cancellation = larger(cancellation, b->update_in_user_space(a, group, positive(total), active) * active);
        }
        normalise_in_user_space(group, bands);
        FOR_BANDS(b, bands) b->decode(group, a.stops);
      } else {
        FOR_BANDS(b, bands) b->form_rows(group, b->h, heaviest);
        if constexpr (BISECTIONS) bisect(a, group, lane, positive(total));
        else cancellation = larger(cancellation, carry(a, group, lane, positive(total), PASSES + (iteration ? 0 : a.settling_passes)) * active);
        FOR_BANDS(b, bands) {
          if (a.stops) b->keep_stopped(group, active, M);
          b->receive(group, a.stops || iteration + 1 == a.iterations);
        }
      }
      count += active;
      if (!a.stops) continue;
      const V next = sum_rate(bands);  // see iterate in precoding/problem.py; `rate` is its anchor
      const auto has_moved = larger(next - rate, rate - next) >= T(a.tolerance);
      rate = has_moved ? next : rate, quiet = has_moved ? V{} : quiet + 1;
      active = quiet < count * T(QUIET_SHARE) + T(QUIET_ITERATIONS) ? active : V{};
      if (!(lane_bits<V>(active > 0) & used)) break;
    }
    if constexpr (IN_USER_SPACE)
      if (a.iterations) {
        FOR_BANDS(b, bands) b->leave_user_space(group);
        fill_tightest(a, group);
        FOR_BANDS(b, bands) b->receive(group, true);
      }
    rate = sum_rate(bands);
    FOR_BANDS(b, bands) {
      const Arguments& own = of_band(a, b - this);
      for (int k = 0; k < K; ++k) cancellation = larger(cancellation, b->users[k].cancellation);
      report(own, group, lane, used, b->sum_rate(1), count), b->finish(own, group, lane, used);
    }
    return larger(strain, cancellation * T(1 / SINGLE_CANCELLATION));
  }
};

#include "fallback.h"
