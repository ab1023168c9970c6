: Channels that open and close at random, counted by a function in C.
NEURON { SUFFIX flicker  NONSPECIFIC_CURRENT i  RANGE channels, opening }
PARAMETER { channels = 40  opening = 0.2 (/ms)  closing = 0.8 (/ms) }
ASSIGNED { v (mV)  i (mA/cm2)  open }
INITIAL { open = successes(channels, opening/(opening + closing)) }
BREAKPOINT {
    SOLVE move
    i = 2e-3*open/channels*(v + 90)
}
PROCEDURE move() {
    open = open + successes(channels - open, opening*dt) - successes(open, closing*dt)
}
FUNCTION successes(trials, chance) {
VERBATIM
    _lsuccesses = 0;
    for (int trial = 0; trial < _ltrials; ++trial) _lsuccesses += scop_random() < _lchance;
ENDVERBATIM
}
