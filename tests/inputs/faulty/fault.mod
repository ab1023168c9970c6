: Fails in a chosen way, 10 ms into the run. `runs` would show any state left by an earlier row.
NEURON { SUFFIX fault  NONSPECIFIC_CURRENT i  RANGE mode, runs, noise }
PARAMETER { mode = 0  runs = 0 }
ASSIGNED { v  i  noise }
VERBATIM
#include <csignal>
#include <unistd.h>
ENDVERBATIM
INITIAL { runs = runs + 1 }
BREAKPOINT {
    SOLVE act
    i = 1e-3*runs + noise
    if (t > 10 && mode == 1) { i = -1e4 }
}
PROCEDURE act() {
    noise = 0
    if (mode == 5) { noise = normrand(0, 0.01) }
    VERBATIM
    if (t > 10) {
        if (mode == 2) hoc_execerror("the test asked for an error", nullptr);
        if (mode == 3) sleep(1000);
        if (mode == 4) raise(SIGKILL);
        if (mode == 6) { kill(getppid(), SIGKILL); sleep(1000); }
    }
    ENDVERBATIM
}
