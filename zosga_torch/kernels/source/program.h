// Replays the calls of a recorded step for a block of steps, while the group's tape stays in cache.

// A call is its target, the length of its arguments in words, and those arguments. The target is the kernel's
// address on the CPU, and its number on CUDA, where all are compiled together.
INLINE void call(i64 target, const void* arguments, const Group& group) {
#ifdef ONE_LANE
#define CALLEE(number) \
  case number: return callee_##number::run(*(const callee_##number::Arguments*)arguments, group);
  switch (target) { CALLEES }
#else
  reinterpret_cast<Run>(target)(arguments, group);
#endif
}

// The target at the end of a loop. Its arguments are the place of the rounds left, and the loop's first word.
constexpr i64 JUMP = -1;

INLINE void run(const Arguments& a, const Group& outer) {
  Group group = outer;
  group.first += a.first_simulation;
  for (i64 step = 0; step < a.steps; ++step) {
    group.step = a.first_step + step;
    FOR_ITEMS(column, a.columns) group[a.scheduled][column] = a.schedule[step * a.columns + column] - Real{};
    group.sync();
    for (const i64* at = a.calls; at < a.calls + a.words;) {
      const bool jumps = at[0] == JUMP && lane_bits<Real>(group.tape[at[2]] > 0) & group.used();
      if (at[0] != JUMP) call(at[0], at + 2, group);
      at = jumps ? a.calls + at[3] : at + 2 + at[1];
      group.sync();
    }
    FOR_ITEMS(i, a.width) group[a.history][step * a.width + i] = group[a.latest][i];
    group.sync();
  }
}
