// A row of H H^H on a GPU, where H may lie in global memory. The team's threads all read the same entries of the other
// rows at the same time, so each is fetched once.

// Calls store(j, entry) for j <= k. Row k of H is scaled by gain(k).
template <class V, class Gain, class Store> INLINE void gram_row(const Entry* h, int k, Gain gain, Store store) {
  constexpr int SPAN = USERS < 16 ? USERS : 16;
  const V own_gain = gain(k);
  for (int first = 0; first <= k; first += SPAN) {
    Complex<V> sums[SPAN] = {};
    for (int m = 0; m < ANTENNAS; ++m) {
      const Complex<V> own = scaled(widened<V>(h[k * ANTENNAS + m], 0), own_gain);
      UNROLL for (int j = 0; j < SPAN; ++j)
        add_product_conj(sums[j], own, widened<V>(h[(USERS % SPAN ? smaller(first + j, USERS - 1) : first + j) * ANTENNAS + m], 0));
    }
    UNROLL for (int j = 0; j < SPAN; ++j)
      if (first + j <= k) store(first + j, scaled(sums[j], gain(first + j)));
  }
}
