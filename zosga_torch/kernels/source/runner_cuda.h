// Runs the namespace `kernel` on a GPU. A block holds BLOCK / TEAM teams, each with a problem and a tape of its own.
#include "rows.h"

// The twin of CudaModule.launch in cuda.py.
struct Launch {
  i64 problems, tape_length, loads, stores;
  Real* tapes;  // in global memory, for those that do not fit in shared memory
  Transfer transfers[MOST_TRANSFERS];
  kernel::Arguments arguments;
};

// Without the 1, ptxas spills registers to fit one more block on a multiprocessor.
extern "C" __global__ void __launch_bounds__(BLOCK, 1) zosga_launch(const __grid_constant__ Launch launch) {
  extern __shared__ double shared_tapes[];
  constexpr int TEAMS = BLOCK / TEAM;
  const i64 member = threadIdx.x / TEAM, team = i64(blockIdx.x) * TEAMS + member;
  Real* tape = TAPE_IS_SHARED ? (Real*)shared_tapes + member * launch.tape_length : launch.tapes + team * launch.tape_length;
  for (i64 problem = team; problem < launch.problems; problem += i64(gridDim.x) * TEAMS) {
    const Group group = {problem, 1, tape, 0, int(threadIdx.x % TEAM)};
    for (int i = 0; i < launch.loads; ++i) launch.transfers[i].load(group);
    group.sync();
    kernel::run(launch.arguments, group);
    group.sync();
    for (int i = 0; i < launch.stores; ++i) launch.transfers[launch.loads + i].store(group);
    group.sync();
  }
}
