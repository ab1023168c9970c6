TITLE Inwardly rectifying potassium current

: It lowers the resistance below rest.

NEURON {
    SUFFIX kir
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, half, slope, tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    half = -90 (mV)
    slope = 9 (mV)
    tau = 1 (ms)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { m }

INITIAL {
    m = falling(v, half, slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*(v - ek)
    ik = i
}

DERIVATIVE gates {
    LOCAL m_inf
    m_inf = falling(v, half, slope)
    m' = (m_inf - m)/tau
}
