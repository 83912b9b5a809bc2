// One realization of correlated Rician links. Equation: rician_links in channel/fading.py.
//
// The random stream holds H_d, and then for each element its K entries of H_r and its M entries of G. It is
// drawn SLICE elements at a time, so that the white numbers never leave the first cache. Without DRAWS_G, the
// stream has no entries of G, and that link is not written.

constexpr int K = USERS, M = ANTENNAS, DIRECT = K * M, WIDTH = DRAWS_G ? K + M : K;
static_assert(SLICE % 4 == 0 && WHITE >= DIRECT + 3 && WHITE >= SLICE * WIDTH + 4);

INLINE int access_point_of(const Arguments& a, int antenna) { return APS == 1 ? 0 : a.transmitters[antenna]; }
INLINE int source_of(const Arguments& a, int antenna) { return SOURCES == APS ? access_point_of(a, antenna) : antenna; }

// x_i <- r x_(i-1) + sqrt(1 - r^2) x_i
INLINE Entry follow(Entry previous, Entry white, Scalar r, Scalar fresh) {
  Entry next = scaled(white, fresh);
  return {r * previous.re + next.re, r * previous.im + next.im};
}

INLINE void correlate_antennas(const Arguments& a, const Group& group, Entry* x, int rows, int stride) {
  const Scalar r = a.memory[2 * WIDTH], fresh = a.memory[2 * WIDTH + 1];
  if (r == 0) return;
  FOR_ITEMS(row, rows)
    for (int m = 1, at = row * stride + 1; m < M; ++m, ++at)
      if (access_point_of(a, m) == access_point_of(a, m - 1)) x[at] = follow(x[at - 1], x[at], r, fresh);
  group.sync();
}

// One of the WIDTH entries that each element has, for the elements from `begin` to `end`.
INLINE void finish_entry(const Arguments& a, const Group& group, const Entry* white, int entry, int begin, int end) {
  const Scalar r = a.memory[2 * entry], fresh = a.memory[2 * entry + 1];
  const bool is_user = entry < K;
  const int first = is_user ? entry * int(a.elements) : entry - K, stride = is_user ? 1 : M;
  const Entry* fixed = (is_user ? group[a.fixed_irs_user] : group[a.fixed_ap_irs]) + first;
  Entry* link = (is_user ? group[a.irs_user] : group[a.ap_irs]) + first;
  const Real* spreads = group[a.reflected_spread] + (is_user ? entry : K + source_of(a, entry - K));
  const Table<i64> places = a.places;
  Entry *above = group[a.above] + entry * a.columns, left = group[a.left][entry];
  for (int n = begin; n < end; ++n, white += WIDTH) {
    const int patch = places[3 * n], row = places[3 * n + 1], column = places[3 * n + 2];
    left = column ? follow(left, *white, r, fresh) : *white;
    const Entry scattered = above[column] = row ? follow(above[column], left, r, fresh) : left;
    link[n * stride] = scaled(scattered, spreads[patch * SPREADS]) + fixed[n * stride];
  }
  group[a.left][entry] = left;
}

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  Entry* white = group[a.white];
  draw_gaussians(philox, group, 0, (DIRECT + 3) / 4, white);
  correlate_antennas(a, group, white, K, M);
  FOR_ITEMS(i, DIRECT) {
    const Real spread = group[a.direct_spread][i / M * SOURCES + source_of(a, i % M)];
    group[a.direct][i] = scaled(white[i], spread) + group[a.fixed_direct][i];
  }
  FOR_ITEMS(entry, WIDTH) group[a.left][entry] = Entry{};

  constexpr int SKIPPED = DIRECT % 4;  // a slice begins inside a block of the stream
  for (int begin = 0; begin < a.elements; begin += SLICE) {
    const int end = smaller<int>(begin + SLICE, a.elements);
    group.sync();
    draw_gaussians(philox, group, (DIRECT + begin * WIDTH) / 4, (SKIPPED + (end - begin) * WIDTH + 3) / 4, white);
    if (DRAWS_G) correlate_antennas(a, group, white + SKIPPED + K, end - begin, WIDTH);
    FOR_ITEMS(entry, WIDTH) finish_entry(a, group, white + SKIPPED + entry, entry, begin, end);
  }
}
