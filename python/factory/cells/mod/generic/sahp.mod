TITLE Slow afterhyperpolarising current

: A potassium conductance that builds up over a train: slow adaptation.

NEURON {
    SUFFIX sahp
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, tau, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    tau = 400 (ms)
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
