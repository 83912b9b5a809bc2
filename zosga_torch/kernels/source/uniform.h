// Numbers in [0, 1). Equation: as_uniform in channel/streams.py.

INLINE void run(const Arguments& a, const Group& group) {
  const Philox philox(a, group);
  Real* values = group[a.values];
  FOR_ITEMS(block, a.blocks) {
    philox.block(block, values + 4 * block, 1);
    for (int i = 4 * block; i < 4 * block + 4; ++i) values[i] = to_real(bit_cast<Bits>(values[i]) >> 8) * Scalar(0x1p-24);
  }
}
