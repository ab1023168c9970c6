TITLE Electrogenic sodium pump

: An outward current that builds up over a train. It has no reversal potential, so it can take
: the cell below the potassium potential.

NEURON {
    SUFFIX pump
    NONSPECIFIC_CURRENT i
    RANGE gbar, drive, tau, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    drive = 30 (mV)
    tau = 1500 (ms)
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
    i = gbar*pool*drive
}

DERIVATIVE gates {
    pool' = (influx(v, influx_half) - pool)/tau
}
