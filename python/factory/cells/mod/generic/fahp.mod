TITLE Fast afterhyperpolarising current

: A potassium conductance that each spike opens, for some milliseconds.

NEURON {
    SUFFIX fahp
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, tau, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    tau = 8 (ms)
    influx_half = -20 (mV)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { pool }

INITIAL {
    pool = influx(v, influx_half)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*pool*(v - ek)
    ik = i
}

DERIVATIVE gates {
    pool' = (influx(v, influx_half) - pool)/tau
}
