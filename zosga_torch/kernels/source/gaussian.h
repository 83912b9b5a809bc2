// CN(0, scale^2) numbers. Equation: as_gaussian in channel/streams.py.

INLINE void run(const Arguments& a, const Group& group) {
  Entry* values = group[a.values];
  const Scalar scale = a.scale;
  draw_gaussians(Philox(a, group), group, 0, a.blocks, values);
  FOR_ITEMS(i, 4 * a.blocks) values[i] = scaled(values[i], scale);
}
