// H_r and G on a GPU, a tile of elements at a time. A tile has up to TILE_ROWS whole rows of a surface, or part of one.
// The correlation along the rows and that along the columns each get a stage, so that the whole team has work.

// The twin of Tile in channel/rician_kernel.py.
struct Tile {
  int begin, rows, columns, row, column, patch, patch_stride;

  INLINE Tile(Table<i64> t) : begin(t[0]), rows(t[1]), columns(t[2]), row(t[3]), column(t[4]), patch(t[5]), patch_stride(t[6]) {}
};

// The fixed parts and the spreads of one entry, down one column of a tile. They may lie in global memory, so a thread
// asks for the next ones before it works on these.
struct Statistics {
  Entry fixed[TILE_ROWS];
  Real spread[TILE_ROWS];

  INLINE Statistics(const Arguments& a, const Entry* of_users, const Entry* of_antennas, const Real* spreads, const Tile& tile, int item) {
    const int column = item / WIDTH, entry = item % WIDTH, n = tile.begin + column;
    const bool is_user = entry < K;
    const Entry* first = is_user ? of_users + (entry * int(a.elements) + n) : of_antennas + (n * M + entry - K);
    spreads += (tile.patch + column * tile.patch_stride) * SPREADS + (is_user ? entry : K + source_of(a, entry - K));
    UNROLL for (int row = 0; row < TILE_ROWS; ++row) {
      const int below = smaller(row, tile.rows - 1) * tile.columns;
      fixed[row] = first[below * (is_user ? 1 : M)], spread[row] = spreads[below * tile.patch_stride * SPREADS];
    }
  }
};

INLINE void correlate_along_rows(const Arguments& a, const Group& group, const Tile& tile, Entry* x) {
  FOR_ITEMS(item, tile.rows * WIDTH) {
    const int entry = item % WIDTH;
    const Scalar r = a.memory[2 * entry], fresh = a.memory[2 * entry + 1];
    Entry* z = x + item / WIDTH * tile.columns * WIDTH + entry;
    Entry left = z[0];
    if (tile.column) z[0] = left = follow(group[a.left][entry], left, r, fresh);
    for (int column = 1; column < tile.columns; ++column) z[column * WIDTH] = left = follow(left, z[column * WIDTH], r, fresh);
    if (tile.rows == 1) group[a.left][entry] = left;
  }
  group.sync();
}

// Returns the tile's links as [element][entry]. They lie in the scratch memory until the next tile is drawn.
INLINE const Entry* draw_tile(const Arguments& a, const Group& group, const Philox& philox, const Tile& tile) {
  const int first = DIRECT + tile.begin * WIDTH, skipped = first % 4, items = tile.columns * WIDTH;
  const Entry *of_users = group[a.fixed_irs_user], *of_antennas = group[a.fixed_ap_irs];
  const Real* spreads = group[a.reflected_spread];
  auto statistics_of = [&](int item) { return Statistics(a, of_users, of_antennas, spreads, tile, smaller(item, items - 1)); };
  Statistics next = statistics_of(group.rank);

  Entry *x = group[a.white] + skipped, *aboves = group[a.above] + tile.column * WIDTH;
  group.sync();
  draw_gaussians(philox, group, first / 4, (skipped + tile.rows * items + 3) / 4, group[a.white]);
  if (DRAWS_G) correlate_antennas(a, group, x + K, tile.rows * tile.columns, WIDTH);
  correlate_along_rows(a, group, tile, x);
  _Pragma("unroll 2") FOR_ITEMS(item, items) {  // rolled, it would copy `next` to `own`, and so wait for it
    const Statistics own = next;
    next = statistics_of(item + group.team);
    const Scalar r = a.memory[2 * (item % WIDTH)], fresh = a.memory[2 * (item % WIDTH) + 1];
    Entry z[TILE_ROWS], above = tile.row ? aboves[item] : Entry{};
    UNROLL for (int row = 0; row < TILE_ROWS; ++row) z[row] = row < tile.rows ? x[row * items + item] : Entry{};
    UNROLL for (int row = 0; row < TILE_ROWS; ++row) {
      if (row >= tile.rows) continue;
      above = row || tile.row ? follow(above, z[row], r, fresh) : z[row];
      x[row * items + item] = scaled(above, own.spread[row]) + own.fixed[row];
    }
    if (a.columns) aboves[item] = above;
  }
  group.sync();
  return x;
}
