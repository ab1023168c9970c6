: Each connection has resources of its own, which a spike uses up.
NEURON { POINT_PROCESS Depressing  NONSPECIFIC_CURRENT i  RANGE tau, recovery }
PARAMETER { tau = 2 (ms)  recovery = 30 (ms) }
ASSIGNED { v (mV)  i (nA) }
STATE { g (uS) }
BREAKPOINT {
    SOLVE decay METHOD cnexp
    i = g*v
}
DERIVATIVE decay { g' = -g/tau }
NET_RECEIVE(weight (uS), ready, last (ms)) {
    INITIAL { ready = 0.8  last = t }
    ready = 1 - (1 - ready)*exp((last - t)/recovery)
    state_discontinuity(g, g + weight*ready)
    ready = ready/2
    last = t
}
