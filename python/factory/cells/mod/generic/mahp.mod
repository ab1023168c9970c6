TITLE Medium afterhyperpolarising current

: Like the SK current: it rises after a spike, saturates, and sets the interval to the next.

NEURON {
    SUFFIX mahp
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, rise_tau, tau, saturation, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    rise_tau = 5 (ms)
    tau = 40 (ms)
    saturation = 0.2
    influx_half = -20 (mV)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { pool bound }

INITIAL {
    pool = influx(v, influx_half)
    bound = pool
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*bound/(1 + saturation*bound)*(v - ek)
    ik = i
}

DERIVATIVE gates {
    pool' = (influx(v, influx_half) - pool)/tau
    bound' = (pool - bound)/rise_tau
}
