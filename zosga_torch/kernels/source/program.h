// Replays the calls of a recorded step for a block of steps, while the group's tape stays in cache.
//
// A call is its target, the length of its arguments in words, the number of sets of those, and the sets. The target is
// the kernel's address on the CPU, and the number of a case on CUDA, where all are compiled together. The sets are independent
// problems, such as the subcarriers of one simulation.

// The target at the end of a loop. Its arguments are the place of the rounds left, and the loop's first word.
constexpr i64 JUMP = -1;

#ifdef ONE_LANE
#include "formulas.h"

template <class Arguments, class... Word> INLINE Arguments from_words(Word... word) {
  const struct { i64 words[sizeof...(word)]; } all = {{(i64)word...}};
  static_assert(sizeof all == sizeof(Arguments));
  return bit_cast<Arguments>(all);
}

// Each of `Threads` neighbours in a warp gets the sum over all of them.
template <int Threads> INLINE Real sum_across(Real value) {
  UNROLL for (int distance = 1; distance < Threads; distance *= 2) value += across(value, distance);
  return value;
}

// A solver has work for fewer threads than a team has. The block then splits up anew, and takes the sets of all its
// teams side by side. That keeps few warps busy, and they take turns, as each has a scheduler of its own.
template <class Part, class Run> INLINE void side_by_side(const Group& group, int sets, Run run) {
  if constexpr (Part::team == TEAM) {
    const Part whole = {group.first, 1, group.tape, group.step, group.rank, group.stride};
    _Pragma("unroll 1") for (int set = 0; set < sets; ++set) run(set, whole);
  } else {
    constexpr bool crosses_warps = TEAM <= 32 && BLOCK > 32;
    const int place = (threadIdx.x + 32 * u32(group.step + blockIdx.x)) % BLOCK;
    if (crosses_warps) __syncthreads();
    _Pragma("unroll 1") for (int item = place / Part::team; item < BLOCK / TEAM * sets; item += BLOCK / Part::team) {
      Real* tape = group.tape + (item / sets - int(threadIdx.x / TEAM)) * group.stride;
      run(item % sets, Part{0, 1, tape, group.step, place % Part::team, group.stride});  // a solver draws nothing
    }
    if (crosses_warps) __syncthreads();
  }
}

INLINE void call(i64 target, Table<i64> words, int length, int sets, const Group& group);  // see replay/dispatch.py

// The teams of a block loop together, as they share barriers.
INLINE bool any_is_positive(const Group& group, int place) {
  const Real* first = group.tape + place - int(threadIdx.x / TEAM) * group.stride;
  bool found = false;
  for (int member = 0; member < BLOCK / TEAM; ++member) found |= first[member * group.stride] > 0;
  return found;
}
#else
INLINE void call(i64 target, Table<i64> words, int length, int sets, const Group& group) {
  for (int set = 0; set < sets; ++set) reinterpret_cast<Run>(target)(words.values + set * length, group);
}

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
      const int length = a.calls[at + 1], sets = a.calls[at + 2], next = at + 3 + length * sets;
      if (target == JUMP) at = any_is_positive(group, a.calls[at + 3]) ? int(a.calls[at + 4]) : next;
      else call(target, a.calls + (at + 3), length, sets, group), at = next;
      group.sync();
    }
    store_rows(outer, (Scalar*)a.history.values + (step * a.rows + outer.first) * a.width, group[a.latest], a.width);
    group.sync();
  }
}
