: A synapse that releases a random amount, or nothing.
NEURON { POINT_PROCESS Unreliable  NONSPECIFIC_CURRENT i  RANDOM stream }
ASSIGNED { v (mV)  i (nA) }
STATE { g (uS) }
INITIAL { random_setseq(stream, 0) }
BREAKPOINT {
    SOLVE decay METHOD cnexp
    i = g*v
}
DERIVATIVE decay { g' = -g/1 (ms) }
NET_RECEIVE(weight (uS)) {
    if (random_uniform(stream) < 0.3) { g = g + weight*random_negexp(stream, 0.5) }
}
