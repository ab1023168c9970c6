TITLE Slowly inactivating potassium current

: It delays the first spike, and lets firing speed up or stutter.

NEURON {
    SUFFIX kd
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, m_half, m_slope, m_tau, h_half, h_slope, h_tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    m_half = -50 (mV)
    m_slope = 9 (mV)
    m_tau = 2 (ms)
    h_half = -70 (mV)
    h_slope = 6 (mV)
    h_tau = 300 (ms)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { m h }

INITIAL {
    m = rising(v, m_half, m_slope)
    h = falling(v, h_half, h_slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*m*h*(v - ek)
    ik = i
}

DERIVATIVE gates {
    LOCAL m_inf, h_inf
    m_inf = rising(v, m_half, m_slope)
    h_inf = falling(v, h_half, h_slope)
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}
