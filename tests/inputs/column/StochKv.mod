: Random channels that, like Blue Brain's of this name, need a generator in each segment.
NEURON { SUFFIX StochKv  NONSPECIFIC_CURRENT i  POINTER generator }
PARAMETER { channels = 20  opening = 0.2 (/ms)  closing = 0.8 (/ms) }
ASSIGNED { v (mV)  i (mA/cm2)  open  generator }
INITIAL { open = successes(channels, opening/(opening + closing)) }
BREAKPOINT {
    SOLVE move
    i = 5e-3*open/channels*(v + 90)
}
PROCEDURE move() {
    open = open + successes(channels - open, opening*dt) - successes(open, closing*dt)
}
FUNCTION successes(trials, chance) {
VERBATIM
    _lsuccesses = 0;
    for (int trial = 0; trial < _ltrials; ++trial) {
        _lsuccesses += nrn_random_pick((Rand*)_p_generator) < _lchance;
    }
ENDVERBATIM
}
PROCEDURE setRNG() {
VERBATIM
    *(Rand**)&_p_generator = nrn_random_arg(1);
ENDVERBATIM
}
