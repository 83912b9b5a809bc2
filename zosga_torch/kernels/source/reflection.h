// The sum H += H_r diag(c) G, for elements that come a few at a time.

#ifdef ONE_LANE
// An item is SETTINGS settings of c, one user and SPAN antennas. A thread keeps its item's sums in registers. Threads
// that are left over take the same items for other elements, and all are added up at the end.

constexpr int SPAN = M <= 7 ? M : M % 6 == 0 ? 6 : M % 5 == 0 ? 5 : 4, SPANS = (M + SPAN - 1) / SPAN;

template <int SETTINGS> struct Reflection {
  static constexpr int WARP = Group::team < 32 ? Group::team : 32;
  const Entry* c;  // [settings][elements]
  Entry* h;        // [settings][K][M]
  int settings, elements, items, shift = 0;  // 2^shift threads take different items
  Entry sums[SETTINGS][SPAN] = {};

  INLINE Reflection(const Entry* c, Entry* h, int settings, int elements)
      : c(c), h(h), settings(settings), elements(elements), items((settings + SETTINGS - 1) / SETTINGS * K * SPANS) {
    while (1 << shift < smaller(items, Group::team)) ++shift;
  }

  // Adds `count` elements from `begin` on. For the n-th of those, H_r has users[k * between_users + n * UserStep], and G
  // has antennas[n * AntennaStep + m].
  template <int UserStep, int AntennaStep>
  INLINE void add(const Group& group, const Entry* users, int between_users, const Entry* antennas, int begin, int count) {
    const int abreast = 1 << shift, place = group.rank & (abreast - 1), part = group.rank >> shift, parts = Group::team >> shift;
    for (int first = 0; first < items; first += abreast) {
      const int item = smaller(first + place, items - 1), m = item % SPANS * SPAN, k = item / SPANS % K, setting = item / (SPANS * K) * SETTINGS;
      const Entry* coefficients[SETTINGS];
      UNROLL for (int s = 0; s < SETTINGS; ++s) coefficients[s] = c + smaller(setting + s, settings - 1) * elements + begin;
      _Pragma("unroll (SETTINGS == 1 ? 4 : 2)") for (int n = part; n < count; n += parts) {
        const Entry user = users[k * between_users + n * UserStep];
        Entry reflected[SETTINGS];
        UNROLL for (int s = 0; s < SETTINGS; ++s) reflected[s] = user * coefficients[s][n];
        UNROLL for (int i = 0; i < SPAN; ++i) {
          const Entry g = antennas[n * AntennaStep + (M % SPAN ? smaller(m + i, M - 1) : m + i)];
          UNROLL for (int s = 0; s < SETTINGS; ++s) add_product(sums[s][i], reflected[s], g);
        }
      }
      if (items > abreast || begin + count == elements) hand_in(group, first + place < items, setting, k, m);
    }
  }

  // Within a warp the parts are added by shuffles, and the warps then take turns.
  INLINE void hand_in(const Group& group, bool has_item, int setting, int k, int m) {
    const int abreast = 1 << shift;
    for (int distance = abreast; distance < WARP; distance *= 2)
      UNROLL for (int s = 0; s < SETTINGS; ++s)
        UNROLL for (int i = 0; i < SPAN; ++i) sums[s][i] = sums[s][i] + Entry{across(sums[s][i].re, distance), across(sums[s][i].im, distance)};
    for (int turn = 0; turn < Group::team; turn += larger(abreast, WARP)) {
      if (has_item && group.rank >= turn && group.rank < turn + abreast)
        UNROLL for (int s = 0; s < SETTINGS; ++s)
          UNROLL for (int i = 0; i < SPAN; ++i) {
            Entry& entry = h[((setting + s) * K + k) * M + m + i];
            if (setting + s < settings && (M % SPAN == 0 || m + i < M)) entry = entry + sums[s][i];
          }
      group.sync();
    }
    UNROLL for (int s = 0; s < SETTINGS; ++s)
      UNROLL for (int i = 0; i < SPAN; ++i) sums[s][i] = Entry{};
  }
};
#else
// An item is one setting of c, ABREAST users and TILE antennas: what fits the CPU's registers.
constexpr int tile_up_to(int most) { return M % most == 0 ? most : tile_up_to(most - 1); }
constexpr int TILE = tile_up_to(6);
// AVX-512 has the registers for two users' sums, which then share each load of G.
constexpr int ABREAST = sizeof(Real) == 64 && K % 2 == 0 ? 2 : 1;
// With many antennas, as from surface to surface, a tile of G stays in the first cache for all settings and users.
constexpr bool BY_TILE = M > 16;

// The operands are those of a GPU's Reflection. Element 0 begins the sums anew.
template <int UserStep, int AntennaStep>
INLINE void add_reflected(Entry* all_h, const Entry* all_c, int settings, int elements, const Entry* users, int between_users,
                          const Entry* antennas, int begin, int count) {
  constexpr int TILES = M / TILE, PER_SETTING = K / ABREAST;
  const int rows = settings * PER_SETTING;
  for (int item = 0; item < rows * TILES; ++item) {
    const int row = BY_TILE ? item % rows : item / TILES, m = (BY_TILE ? item / rows : item % TILES) * TILE;
    const int setting = row / PER_SETTING, k = row % PER_SETTING * ABREAST;
    const Entry *c = all_c + setting * elements + begin, *user = users + k * between_users, *g = antennas + m;
    Entry *h = all_h + (setting * K + k) * M + m, sum[ABREAST][TILE];
    UNROLL for (int j = 0; j < ABREAST; ++j)
      UNROLL for (int i = 0; i < TILE; ++i) sum[j][i] = begin ? h[j * M + i] : Entry{};
    for (int n = 0; n < count; ++n) {
      Entry reflected[ABREAST];
      UNROLL for (int j = 0; j < ABREAST; ++j) reflected[j] = user[j * between_users + n * UserStep] * c[n];
      UNROLL for (int i = 0; i < TILE; ++i)
        UNROLL for (int j = 0; j < ABREAST; ++j) add_product(sum[j][i], reflected[j], g[n * AntennaStep + i]);
    }
    UNROLL for (int j = 0; j < ABREAST; ++j)
      UNROLL for (int i = 0; i < TILE; ++i) h[j * M + i] = sum[j][i];
  }
}
#endif
