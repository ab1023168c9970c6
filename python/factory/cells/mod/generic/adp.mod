TITLE Afterdepolarising current

: The inward current that follows a spike, which gives doublets and bursts.

NEURON {
    SUFFIX adp
    NONSPECIFIC_CURRENT i
    RANGE gbar, e, tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    e = 0 (mV)
    tau = 5 (ms)
}

ASSIGNED {
    v (mV)
    i (mA/cm2)
}

STATE { pool }

INITIAL {
    pool = influx(v)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*pool*(v - e)
}

DERIVATIVE gates {
    pool' = (influx(v) - pool)/tau
}
