TITLE M-type potassium current

: Slow and without inactivation: adaptation and resonance near the threshold.

NEURON {
    SUFFIX km
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, half, slope, tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    half = -45 (mV)
    slope = 9 (mV)
    tau = 30 (ms)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { m }

INITIAL {
    m = rising(v, half, slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*(v - ek)
    ik = i
}

DERIVATIVE gates {
    LOCAL m_inf
    m_inf = rising(v, half, slope)
    m' = (m_inf - m)/tau
}
