// Replays the calls of a recorded step for a block of steps, while the group's tape stays in cache.
//
// A call is its target, the length of its arguments in words, and those arguments. The target is the kernel's
// address on the CPU, and its number on CUDA, where all are compiled together.

// The target at the end of a loop. Its arguments are the place of the rounds left, and the loop's first word.
constexpr i64 JUMP = -1;

#ifdef ONE_LANE
constexpr int TEAMS = BLOCK / TEAM;

INLINE Real* tape_of(const Group& group, int member) { return group.tape + (member - int(threadIdx.x / TEAM)) * group.stride; }

template <class Arguments> INLINE Arguments fetched(Table<i64> words) {
  struct { i64 words[sizeof(Arguments) / 8]; } copy;
  UNROLL for (int i = 0; i < int(sizeof copy / 8); ++i) copy.words[i] = words[i];
  return bit_cast<Arguments>(copy);
}

// A solver has work for fewer threads than a team has. The block's first threads then take all its problems, so
// that they fill a warp's lanes.
template <int Team, class Run> INLINE void regrouped(const Group& group, Run run) {
  if constexpr (Team == TEAM) return run(group);
  else {
    const int thread = threadIdx.x;
    __syncthreads();
    if (thread < TEAMS * Team) run(GroupOf<Team>{0, 1, tape_of(group, thread / Team), group.step, thread % Team, group.stride});
    __syncthreads();
  }
}

INLINE void call(i64 target, Table<i64> words, const Group& group) {
#define CALLEE(number) \
  case number: return regrouped<callee_##number::Group::team>(group, [&](const auto& own) { \
    callee_##number::run(fetched<callee_##number::Arguments>(words), own); \
  });
  switch (int(target)) { CALLEES }
}

// The whole block loops together, as it shares barriers.
INLINE bool any_is_positive(const Group& group, int place) {
  bool found = false;
  __syncthreads();
  for (int member = 0; member < TEAMS; ++member) found |= tape_of(group, member)[place] > 0;
  __syncthreads();
  return found;
}
#else
INLINE void call(i64 target, Table<i64> words, const Group& group) { reinterpret_cast<Run>(target)(words.values, group); }

INLINE bool any_is_positive(const Group& group, int place) { return lane_bits<Real>(group.tape[place] > 0) & group.used(); }
#endif

INLINE void run(const Arguments& a, const Group& outer) {
  Group group = outer;
  group.first += a.first_simulation;
  const int columns = a.columns, words = a.words;
  for (int step = 0; step < int(a.steps); ++step) {
    group.step = a.first_step + step;
    FOR_ITEMS(column, columns) group[a.scheduled][column] = a.schedule[step * columns + column] - Real{};
    group.sync();
    for (int at = 0; at < words;) {
      const i64 target = a.calls[at];
      const int next = at + 2 + int(a.calls[at + 1]);
      if (target == JUMP) at = any_is_positive(group, a.calls[at + 2]) ? int(a.calls[at + 3]) : next;
      else call(target, a.calls + (at + 2), group), at = next;
      group.sync();
    }
    store_rows(outer, (Scalar*)a.history.values + (step * a.rows + outer.first) * a.width, group[a.latest], a.width);
    group.sync();
  }
}
