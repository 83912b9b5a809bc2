// Runs the namespace `kernel` on a GPU. A block holds BLOCK / TEAM teams, each with a problem and a tape of its own.
#include "rows.h"

// The twin of CudaModule.prepared in cuda.py.
struct Launch {
  i64 problems, tape_length, loads, stores;
  Real* tapes;  // in global memory, for those that do not fit in shared memory
  Transfer transfers[TRANSFERS];
  kernel::Arguments arguments;
};

constexpr int TEAMS = BLOCK / TEAM;

// Calls move(tensor's entry, tape's entry) for the block's first `rows` problems. All its threads walk through the
// tensor together, so that their accesses coalesce whatever the team. Past `count`, rows repeat the last problem.
template <class Move> INLINE void for_entries(const Transfer& t, i64 first, int count, int rows, Real* tapes, int stride, Move move) {
  const int length = t.length, last = t.problems == 1 ? 0 : count - 1;
  if (!length) return;
  const int rows_ahead = BLOCK / length, columns_ahead = BLOCK - rows_ahead * length;
  for (int block = 0; block < int(t.blocks); ++block) {
    Scalar* tensor = t.tensor + (block * t.problems + (t.problems == 1 ? 0 : first)) * length;
    Real* tape = tapes + int(t.offset) + block * length;
    for (int row = int(threadIdx.x) / length, column = int(threadIdx.x) - row * length; row < rows;) {
      move(tensor[smaller(row, last) * length + column], tape[row * stride + column]);
      row += rows_ahead, column += columns_ahead;
      if (column >= length) ++row, column -= length;
    }
  }
}

// The 1 leaves a thread all its registers. With fewer, more warps would fit, but a step takes 40% longer.
extern "C" __global__ void __launch_bounds__(BLOCK, 1) zosga_launch(const __grid_constant__ Launch launch) {
  extern __shared__ double shared_tapes[];
  const int member = threadIdx.x / TEAM, stride = launch.tape_length;
  Real* tapes = TAPE_IS_SHARED ? (Real*)shared_tapes : launch.tapes + i64(blockIdx.x) * TEAMS * stride;
  for (i64 first = i64(blockIdx.x) * TEAMS; first < launch.problems; first += i64(gridDim.x) * TEAMS) {
    const int count = smaller<i64>(TEAMS, launch.problems - first);
    const kernel::Group group = {first + smaller(member, count - 1), member < count, tapes + member * stride, 0, int(threadIdx.x % TEAM), stride};
    for (int i = 0; i < int(launch.loads); ++i)
      for_entries(launch.transfers[i], first, count, TEAMS, tapes, stride, [](const Scalar& stored, Real& held) { held = stored; });
    for (int i = group.rank; i < int(launch.loads + launch.stores); i += TEAM) {
      const Transfer& t = launch.transfers[i];
      if (!t.blocks) *(Real**)(group.tape + t.offset) = t.tensor + (t.problems == 1 ? 0 : group.first) * t.length;
    }
    __syncthreads();
    if (group.size || group.is_in_step) kernel::run(launch.arguments, group);
    __syncthreads();
    for (int i = 0; i < int(launch.stores); ++i)
      for_entries(launch.transfers[launch.loads + i], first, count, count, tapes, stride, [](Scalar& stored, const Real& held) { stored = held; });
    __syncthreads();
  }
}
