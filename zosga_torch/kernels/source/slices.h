// H_r and G on a CPU, SLICE elements at a time, so that the white numbers never leave the first cache.
static_assert(SLICE % 4 == 0);

constexpr int SKIPPED = DIRECT % 4;  // a slice begins inside a block of the stream

// Returns the links of the elements from `begin` to `end` as [element][entry]. They lie in the scratch memory until the
// next slice is drawn. Slices must come in their order.
INLINE const Entry* draw_slice(const Arguments& a, const Group& group, const Philox& philox, int begin, int end) {
  Entry* const links = group[a.white] + SKIPPED;
  draw_gaussians(philox, group, (DIRECT + begin * WIDTH) / 4, (SKIPPED + (end - begin) * WIDTH + 3) / 4, group[a.white]);
  if (DRAWS_G) correlate_antennas(a, group, links + K, end - begin, WIDTH);

  const int elements = a.elements;
  const Table<i64> places = a.places;
  const Table<Scalar> memory = a.memory;
  const Entry *of_users = group[a.fixed_irs_user], *of_antennas = group[a.fixed_ap_irs];
  const Real* all_spreads = group[a.reflected_spread];
  Entry *left = group[a.left], *aboves = group[a.above];
  for (int n = begin; n < end; ++n) {
    const int patch = places[3 * n], row = places[3 * n + 1], column = places[3 * n + 2];
    const Real* spreads = all_spreads + patch * SPREADS;
    Entry *x = links + (n - begin) * WIDTH, *above = aboves + column * WIDTH;
    UNROLL for (int entry = 0; entry < WIDTH; ++entry) {
      const Scalar r = memory[2 * entry], fresh = memory[2 * entry + 1];
      const Entry along = left[entry] = column ? follow(left[entry], x[entry], r, fresh) : x[entry];
      const Entry scattered = above[entry] = row ? follow(above[entry], along, r, fresh) : along;
      if (entry < K) x[entry] = scaled(scattered, spreads[entry]) + of_users[entry * elements + n];
      else x[entry] = scaled(scattered, spreads[K + source_of(a, entry - K)]) + of_antennas[n * M + entry - K];
    }
  }
  return links;
}
