TITLE Afterdepolarising current

: The inward current that follows a spike, which gives doublets and bursts.

NEURON {
    SUFFIX adp
    NONSPECIFIC_CURRENT i
    RANGE gbar, e, tau, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    e = 0 (mV)
    tau = 5 (ms)
    influx_half = -20 (mV)
}

ASSIGNED {
    v (mV)
    i (mA/cm2)
}

STATE { pool }

INITIAL {
    pool = influx(v, influx_half)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*pool*(v - e)
}

DERIVATIVE gates {
    pool' = (influx(v, influx_half) - pool)/tau
}
