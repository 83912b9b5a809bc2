// H = H_d + H_r diag(c) G. Equation: Links.effective in channel/links.py.

constexpr int K = USERS, M = ANTENNAS;

#ifdef ONE_LANE
#include "reflection.h"

template <int SETTINGS> INLINE void reflect(const Arguments& a, const Group& group) {
  Reflection<SETTINGS> reflection(group[a.c], group[a.h], a.settings, a.elements);
  reflection.template add<1, M>(group, group[a.irs_user], a.elements, group[a.ap_irs], 0, a.elements);
}

INLINE void run(const Arguments& a, const Group& group) {
  const Entry* direct = group[a.direct];
  FOR_ITEMS(i, a.settings * K * M) group[a.h][i] = direct[i % (K * M)];
  group.sync();
  if (a.settings == 1) reflect<1>(a, group);
  else reflect<3>(a, group);
}
#else
// One item sums SLICE elements for TILE antennas: what fits the CPU's first cache and its registers.
constexpr int tile_up_to(int most) { return M % most == 0 ? most : tile_up_to(most - 1); }
constexpr int TILE = tile_up_to(6);
// With many antennas, as from surface to surface, a tile of G stays in that cache instead, for all settings and users.
constexpr bool BY_TILE = M > 16;
// AVX-512 has the registers for two users' sums, which then share each load of G.
constexpr int ABREAST = sizeof(Real) == 64 && K % 2 == 0 ? 2 : 1;
constexpr int SLICE = BY_TILE ? 1536 / LANES / TILE + 2 : 10 * ABREAST;

INLINE void run(const Arguments& a, const Group& group) {
  constexpr int TILES = M / TILE, PER_SETTING = K / ABREAST;
  const int elements = a.elements, rows = a.settings * PER_SETTING;
  const Entry *direct = group[a.direct], *irs_user = group[a.irs_user], *ap_irs = group[a.ap_irs], *all_c = group[a.c];
  Entry* all_h = group[a.h];
  for (int begin = 0; begin < elements; begin += SLICE) {
    const int end = smaller(begin + SLICE, elements);
    FOR_ITEMS(item, rows * TILES) {
      const int row = BY_TILE ? item % rows : item / TILES, m = (BY_TILE ? item / rows : item % TILES) * TILE;
      const int setting = row / PER_SETTING, k = row % PER_SETTING * ABREAST, at = k * M + m;
      const Entry *c = all_c + setting * elements, *user = irs_user + k * elements, *g = ap_irs + m;
      Entry *h = all_h + setting * K * M + at, sum[ABREAST][TILE];
      UNROLL for (int j = 0; j < ABREAST; ++j)
        UNROLL for (int i = 0; i < TILE; ++i) sum[j][i] = begin ? h[j * M + i] : Entry{};
      for (int n = begin; n < end; ++n) {
        Entry reflected[ABREAST];
        UNROLL for (int j = 0; j < ABREAST; ++j) reflected[j] = user[j * elements + n] * c[n];
        UNROLL for (int i = 0; i < TILE; ++i)
          UNROLL for (int j = 0; j < ABREAST; ++j) add_product(sum[j][i], reflected[j], g[n * M + i]);
      }
      UNROLL for (int j = 0; j < ABREAST; ++j)
        UNROLL for (int i = 0; i < TILE; ++i) h[j * M + i] = end < elements ? sum[j][i] : sum[j][i] + direct[at + j * M + i];
    }
  }
}
#endif
