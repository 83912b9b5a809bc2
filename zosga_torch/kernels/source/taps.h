// A link on each subcarrier, from its taps. Equation: over_frequency in channel/wideband.py.

constexpr int TILE = LANES == 1 ? 1 : 4, SLICE = LANES == 1 ? 1 << 24 : 32;  // a slice's taps stay in the first cache

template <int Count> INLINE void mix(const Arguments& a, const Group& group, int band, int first) {
  const int entries = a.entries, count = a.count;
  const Entry *fixed = group[a.fixed] + (a.parts > 1 ? band : 0) * entries + first, *taps = group[a.taps] + first;
  const Table<Scalar> weights = a.weights + 2 * band * count;
  Entry sums[Count];
  UNROLL for (int i = 0; i < Count; ++i) sums[i] = fixed[i];
  for (int tap = 0; tap < count; ++tap, taps += entries) {
    const Entry weight = {weights[2 * tap] - Real{}, weights[2 * tap + 1] - Real{}};
    UNROLL for (int i = 0; i < Count; ++i) add_product(sums[i], weight, taps[i]);
  }
  UNROLL for (int i = 0; i < Count; ++i) group[a.link][band * entries + first + i] = sums[i];
}

INLINE void run(const Arguments& a, const Group& group) {
  for (int begin = 0; begin < a.entries; begin += SLICE) {
    const int end = smaller<int>(begin + SLICE, a.entries), tiles = (end - begin) / TILE;
    for (int band = 0; band < a.subcarriers; ++band) {
      FOR_ITEMS(tile, tiles) mix<TILE>(a, group, band, begin + tile * TILE);
      for (int entry = begin + tiles * TILE; entry < end; ++entry) mix<1>(a, group, band, entry);
    }
  }
}
