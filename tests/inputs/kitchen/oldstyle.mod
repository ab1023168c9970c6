: As models of the 1990s were written: a solving PROCEDURE, a TABLE with a side effect, and a
: rate that jumps between two rows of the vector engine's table. The current depends on time.
NEURON { SUFFIX oldstyle  NONSPECIFIC_CURRENT i  RANGE gbar  GLOBAL warm }
PARAMETER { gbar = 0.002 (S/cm2)  e = -80 (mV) }
ASSIGNED { v (mV)  i  celsius  dt  warm  steady  gain }
STATE { n }
LOCAL floor_value
INITIAL { floor_value = 0.01  rates(v)  n = steady }
BREAKPOINT {
    SOLVE move
    i = warm*gbar*(n + floor_value)*(v - e)*(1 + 0.5*sin(t/5))
}
PROCEDURE move() {
    rates(v)
    n = n + gain*pace(v)*(steady - n)
}
PROCEDURE rates(x) {
    TABLE steady, gain DEPEND dt, celsius FROM -60 TO 20 WITH 8
    warm = 2^((celsius - 10)/10)
    steady = 1/(1 + exp(-(x + 20)/8))
    gain = 1 - exp(-dt*warm/4)
}
FUNCTION pace(x) {
    if (x < -61.03 && !(x < -90)) { pace = exp(x/50) } else if (x > 0 || x < -90) { pace = 2 } else { pace = 1 }
}
