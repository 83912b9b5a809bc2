// WMMSE with its rates and D matrix. Equations: precoding/iteration.py and precoding/rates.py.
#include "wmmse_update.h"

// Single precision hands a problem to double past these; the first is the total SNR.
constexpr double SINGLE_SNR = 1e6, SINGLE_CANCELLATION = 300, SINGLE_LAMBDA = 1e-12;

constexpr bool ALWAYS_DOUBLE = BISECTIONS > 0;

// It lies on the tape, where a team shares it. What a function keeps in local variables, every thread computes.
template <class V> struct Solver : Space<V> {
  typedef Element<V> T;
  typedef Beams<V> B;
  using B::h, B::w, B::s, B::q, B::own, B::signal, B::leakage, B::received;
  Complex<V> phase[K], d[K][M];
  V gain[K], alpha[K], root_alpha[K], terms[K];

  void load(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(k, K) {
      gain[k] = widened<V>(group[a.gains][k], lane), alpha[k] = widened<V>(group[a.weights][k], lane);
      for (int m = 0; m < M; ++m) h[k][m] = scaled(widened<V>(group[a.h][k * M + m], lane), gain[k]);
    }
    group.sync();
    this->prepare(group);
  }

  // Returns the strain, which is above 1 where single precision does not cope.
  V start(const Arguments& a, const Group& group, int lane) {
    FOR_ITEMS(k, K) terms[k] = this->gram(k, k).re;
    group.sync();
    V strain = total_of<K>(terms) * T(1 / SINGLE_SNR);
    if (a.start == RZF) {
      FOR_ITEMS(k, K) s[k] = widened<V>(group[a.priorities][k], lane), q[k] = splat<V>(1);
      group.sync();
      V lambda = {};
      for (int k = 0; k < K; ++k) lambda += s[k] * s[k];
      strain = larger(strain, update_once(group, lambda).cancellation * T(1 / SINGLE_CANCELLATION));
      this->precode(group);
    }
    FOR_ITEMS(k, K) {
      V factor = splat<V>(1);
      for (int j = 0; j < k; ++j) {  // see separate_twins in precoding/iteration.py
        const V stronger = larger(terms[k], terms[j]);
        factor = squared(this->gram(k, j)) > stronger * stronger * T(TWIN_LIKENESS) ? factor * T(TWIN_FACTOR) : factor;
      }
      for (int m = 0; m < M; ++m) {
        if (a.start == GIVEN) w[k][m] = widened<V>(group[a.given][m * K + k], lane);
        else if (a.start == UNIFORM) w[k][m] = {factor, V{}};
        else w[k][m] = scaled(a.start == MATCHED ? conj(h[k][m]) : w[k][m], factor);
      }
    }
    group.sync();
    return strain;
  }

  // For everywhere but the main loop, which alone is worth its own copy.
  OUT_OF_LINE Update<V> update_once(const Group& group, V lambda) { return this->update(group, lambda); }

  V sum_rate(const Group& group, V power) {
    FOR_ITEMS(k, K) terms[k] = alpha[k] * log2_one_plus(signal[k] * signal[k] / (leakage[k] + positive(power)));
    group.sync();
    const V sum = total_of<K>(terms);
    group.sync();
    return sum;
  }

  // The smallest lambda that keeps the power within `budget`, bisected on a log scale.
  INLINE V bisect(const Group& group, V closed_form, V budget) {
    V bound = {};
    for (int k = 0; k < K; ++k) bound += this->gram(k, k).re * (s[k] * q[k]) * (s[k] * q[k]);
    V low = closed_form * T(LAMBDA_FLOOR), high = larger(root(bound / budget), low);
    for (int i = 0; i < BISECTIONS; ++i) {
      const V middle = root(low * high), power = update_once(group, middle).power;
      low = power > budget ? middle : low;
      high = power > budget ? high : middle;
    }
    return high;
  }

  // Scales W to unit power, and turns its columns by `phase`.
  void normalise(const Group& group) {
    const V norm = 1 / root(positive(this->power(group)));
    FOR_ITEMS(k, K) {
      const Complex<V> factor = scaled(phase[k], norm);
      TINY for (int m = 0; m < M; ++m) w[k][m] = w[k][m] * factor;
    }
    group.sync();
  }

  // Returns the strain.
  V iterate(const Arguments& a, const Group& group, u32 used, V& iterations_taken) {
    V heaviest = {};
    for (int k = 0; k < K; ++k) heaviest = larger(heaviest, alpha[k]);
    FOR_ITEMS(k, K) root_alpha[k] = root(alpha[k] / positive(heaviest)), phase[k] = {splat<V>(1), V{}};
    normalise(group);
    V power = this->measure(group);
    iterations_taken = V{};
    if (!a.iterations) return V{};
    FOR_ITEMS(k, K) phase[k] = scaled(own[k], 1 / positive(signal[k]));

    const bool stops = a.stops;
    const i64 iterations = a.iterations;
    V active = splat<V>(1), rate = stops ? sum_rate(group, power) : V{};
    V lambda = {}, cancellation = {}, least = splat<V>(1), count = {};
    for (i64 iteration = 0; iteration < iterations; ++iteration) {
      const V noise = positive(power);
      FOR_ROWS(k, K) {  // a lane that has stopped repeats its last update
        const V interference = leakage[k] + noise, total = interference + signal[k] * signal[k];
        const V common = root_alpha[k] / root(total * interference);
        s[k] = active > 0 ? signal[k] * common : s[k], q[k] = active > 0 ? total * common : q[k];
        terms[k] = s[k] * s[k];
      }
      group.sync();
      const V sum = total_of<K>(terms);
      FOR_ROWS(k, K)  // a fading user is dropped from the next iteration on, before the denormals
        root_alpha[k] = terms[k] < sum * T(is_single<V> ? 1e-24 : SWITCHED_OFF) ? V{} : root_alpha[k];
      if constexpr (BISECTIONS) {
        const V found = bisect(group, positive(sum), noise);
        lambda = active > 0 ? found : lambda;
      } else lambda = positive(sum);
      least = smaller(least, sum), count += active;
      const Update<V> update = this->update(group, lambda);
      power = update.power, cancellation = larger(cancellation, update.cancellation);
      if (stops && all_have_stopped(active, rate, sum_rate(group, power), a.tolerance, used)) break;
    }
    this->precode(group);
    normalise(group);
    iterations_taken = count;
    return larger(cancellation * T(1 / SINGLE_CANCELLATION), T(SINGLE_LAMBDA) / least);
  }

  // Rates and D come from the final W itself. Returns the sum rate.
  V finish(const Arguments& a, const Group& group, int lane, u32 used) {
    const bool wants_d = a.wants_d;
    const V amplitude = widened<V>(*group[a.amplitude], lane);
    FOR_ITEMS(k, K) {
      V interference = splat<V>(1);
      TINY for (int m = 0; m < M; ++m) d[k][m] = Complex<V>{};
      for (int j = 0; j < K; ++j) {
        if (j == k) continue;
        const Complex<V> y = received(k, j);
        interference += squared(y);
        if (wants_d) TINY for (int m = 0; m < M; ++m) add_product_conj(d[k][m], y, w[j][m]);
      }
      const Complex<V> y = received(k, k);
      const V sinr = squared(y) / interference, rate = log2_one_plus(sinr);
      const V factor = alpha[k] * gain[k] * T(1 / LN2) / (interference + squared(y));
      terms[k] = alpha[k] * rate;
      narrow(group[a.rates][k], rate, lane, used);
      for (int m = 0; m < M; ++m) {
        narrow(group[a.precoder][m * K + k], scaled(w[k][m], amplitude), lane, used);
        if (!wants_d) continue;
        Complex<V> entry = scaled(d[k][m], -sinr);
        add_product_conj(entry, y, w[k][m]);
        narrow(group[a.d][k * M + m], scaled(entry, factor), lane, used);
      }
    }
    group.sync();
    return total_of<K>(terms);
  }

  INLINE V solve(const Arguments& a, const Group& group, int lane, u32 used, V& total, V& iterations_taken) {
    load(a, group, lane);
    V strain = start(a, group, lane);
    strain = larger(strain, iterate(a, group, used, iterations_taken));
    total = finish(a, group, lane, used);
    return strain;
  }
};

#include "fallback.h"
