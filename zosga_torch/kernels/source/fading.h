// What rician.h and rician_effective.h share. Equations: channel/fading.py.
//
// The random stream holds H_d, and then for each element its K entries of H_r and its M entries of G. Without DRAWS_G,
// the stream has no entries of G, and that link is not written.

constexpr int K = USERS, M = ANTENNAS, DIRECT = K * M, WIDTH = DRAWS_G ? K + M : K;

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

// Calls store(index, value) for each entry of H_d.
template <class Store> INLINE void draw_direct(const Arguments& a, const Group& group, const Philox& philox, Store store) {
  Entry* white = group[a.white];
  const Real* spreads = group[a.direct_spread];
  const Entry* fixed = group[a.fixed_direct];
  draw_gaussians(philox, group, 0, (DIRECT + 3) / 4, white);
  correlate_antennas(a, group, white, K, M);
  FOR_ITEMS(i, DIRECT) store(i, scaled(white[i], spreads[i / M * SOURCES + source_of(a, i % M)]) + fixed[i]);
}
