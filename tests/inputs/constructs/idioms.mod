: Harmless VERBATIM with early returns, a TABLE of an array, FUNCTION_TABLEs, BEFORE and AFTER.
NEURON { SUFFIX idioms  NONSPECIFIC_CURRENT i  RANGE g }
PARAMETER { g = 1e-3 }
ASSIGNED { v  i  gain  rate[2]  first  second  lagged  solved  stepped  turns }
STATE { n }
VERBATIM
#include <stdlib.h>
/* normrand is not used */
ENDVERBATIM
BEFORE INITIAL { first = 2  n = 5  lagged = 0  stepped = 0  turns = 0 }
INITIAL {
    VERBATIM
    // return 0;
    ENDVERBATIM
    rates(v)
    n = n + rate[0]
    second = first + 1
    solved = v
}
AFTER INITIAL { second = second*n }
BEFORE BREAKPOINT { lagged = 0.9*lagged + 0.1*stepped + 1e-4*t }
BEFORE STEP { stepped = (solved + 80)/50 }
AFTER SOLVE { solved = v + 10*n }
BREAKPOINT {
    SOLVE early
    SOLVE gate METHOD cnexp
    choose(v)
    i = g*(gain*n + above(v) + uneven(v) + even(n) + level(v) + lagged + second + turns/4)*(v + 80)
}
PROCEDURE early() {
    turns = 0
    FROM k = 1 TO 4 {
        if (v < 20*k - 80) {
            VERBATIM
            return 0;
            ENDVERBATIM
        }
        turns = turns + 1
    }
}
DERIVATIVE gate {
    rates(v)
    n' = (rate[0] - n)/rate[1]
    VERBATIM
    return 0;
    ENDVERBATIM
}
PROCEDURE choose(x) {
    gain = 1
    if (x > -50) {
        if (x > -20) { gain = 2 } else {
            VERBATIM
            return 0;
            ENDVERBATIM
        }
        gain = gain + 1
    }
    gain = gain*2
}
FUNCTION above(x) {
    above = 0.5
    if (x < -40) {
        VERBATIM
        return 0;
        ENDVERBATIM
    }
}
PROCEDURE rates(x) {
    TABLE rate FROM -80 TO 20 WITH 5
    rate[0] = 1/(1 + exp(-(x + 40)/10))
    rate[1] = 1 + exp(-x/60)
}
FUNCTION_TABLE uneven(x)
FUNCTION_TABLE even(x)
FUNCTION_TABLE level(x)
