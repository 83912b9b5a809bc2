// H = H_d + H_r diag(c) G. Equation: Links.effective in channel/links.py.

constexpr int K = USERS, M = ANTENNAS;
// One item sums SLICE elements for TILE antennas: what fits the CPU's first cache and its registers.
// On CUDA, the three settings of a step must still have an item for most of the team.
constexpr int tile_up_to(int most) { return most == 1 || (M % most == 0 && 4 * K * M / most >= Group::team) ? most : tile_up_to(most - 1); }
constexpr int TILE = tile_up_to(6);
// With many antennas, as from surface to surface, a tile of G stays in that cache instead, for all settings and users.
constexpr bool BY_TILE = LANES > 1 && M > 16;
constexpr int SLICE = LANES == 1 ? 1 << 24 : BY_TILE ? 1536 / LANES / TILE + 2 : 10;

INLINE void run(const Arguments& a, const Group& group) {
  const int elements = a.elements, items = a.settings * (K * M / TILE);
  const Entry *direct = group[a.direct], *irs_user = group[a.irs_user], *ap_irs = group[a.ap_irs], *all_c = group[a.c];
  Entry* all_h = group[a.h];
  for (int begin = 0; begin < elements; begin += SLICE) {
    const int end = smaller(begin + SLICE, elements);
    FOR_ITEMS(turn, items) {
      const int rows = items / (M / TILE), item = BY_TILE ? turn % rows * (M / TILE) + turn / rows : turn;
      const int setting = item / (K * M / TILE), at = item % (K * M / TILE) * TILE;
      const Entry *c = all_c + setting * elements, *user = irs_user + at / M * elements, *g = ap_irs + at % M;
      Entry *h = all_h + item * TILE, sum[TILE];
      UNROLL for (int i = 0; i < TILE; ++i) sum[i] = begin ? h[i] : Entry{};
      for (int n = begin; n < end; ++n) {
        const Entry reflected = user[n] * c[n];
        UNROLL for (int i = 0; i < TILE; ++i) add_product(sum[i], reflected, g[n * M + i]);
      }
      UNROLL for (int i = 0; i < TILE; ++i) h[i] = end < elements ? sum[i] : sum[i] + direct[at + i];
    }
  }
}
