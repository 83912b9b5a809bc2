// WMMSE with its rates and D matrix. Equations: precoding/beams.py and precoding/rates.py.
#include "bands.h"

#undef WHOLE
#if defined(ONE_LANE) && OWN_TEAM == 1
// The rare second try in double does not fit a thread's registers, and wholly unrolled it would take half of the time
// to compile. So it has a copy of the solver in which only the iteration is unrolled.
#define WHOLE _Pragma("unroll 1")
namespace looping {
#include "wmmse_solver.h"
}
#undef WHOLE
#define WHOLE UNROLL  // one index that is not known would move the whole solver out of a thread's registers
#include "wmmse_solver.h"
template <> struct Solver<F64> : looping::Solver<F64> {};
#else
#define WHOLE
#include "wmmse_solver.h"
#endif

#include "fallback.h"
