TITLE Low-threshold calcium current

: Humps, rebounds and bursts from below rest. Calcium itself is not simulated.

NEURON {
    SUFFIX cat
    NONSPECIFIC_CURRENT i
    RANGE gbar, e, m_half, m_slope, m_tau, h_half, h_slope, h_tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    e = 60 (mV)
    m_half = -60 (mV)
    m_slope = 6 (mV)
    m_tau = 3 (ms)
    h_half = -82 (mV)
    h_slope = 6 (mV)
    h_tau = 30 (ms)
}

ASSIGNED {
    v (mV)
    i (mA/cm2)
}

STATE { m h }

INITIAL {
    m = rising(v, m_half, m_slope)
    h = falling(v, h_half, h_slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*m*h*(v - e)
}

DERIVATIVE gates {
    LOCAL m_inf, h_inf
    m_inf = rising(v, m_half, m_slope)
    h_inf = falling(v, h_half, h_slope)
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}
