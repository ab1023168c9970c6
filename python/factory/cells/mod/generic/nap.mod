TITLE Persistent sodium current

: It amplifies what happens just below the threshold.

NEURON {
    SUFFIX nap
    USEION na READ ena WRITE ina
    RANGE i
    RANGE gbar, half, slope, tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    half = -52 (mV)
    slope = 5 (mV)
    tau = 1 (ms)
}

ASSIGNED {
    v (mV)
    ena (mV)
    ina (mA/cm2)
    i (mA/cm2)
}

STATE { m }

INITIAL {
    m = rising(v, half, slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*(v - ena)
    ina = i
}

DERIVATIVE gates {
    LOCAL m_inf
    m_inf = rising(v, half, slope)
    m' = (m_inf - m)/tau
}
