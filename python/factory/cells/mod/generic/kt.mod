TITLE Transient potassium current

: Like BK and A-type currents, it cuts a spike short and is spent by it. So the first spike of a
: burst is the narrowest.

NEURON {
    SUFFIX kt
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, half, slope, m_tau, h_tau, recovery_tau
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    half = -20 (mV)
    slope = 9 (mV)
    m_tau = 1.5 (ms)
    h_tau = 0.5 (ms)
    recovery_tau = 200 (ms)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { m h }

INITIAL {
    m = rising(v, half, slope)
    h = 1/(1 + recovery_tau*m*m/h_tau)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*m*h*(v - ek)
    ik = i
}

DERIVATIVE gates {
    LOCAL m_inf, spending
    m_inf = rising(v, half, slope)
    spending = m*m/h_tau
    m' = (m_inf - m)/m_tau
    h' = (1 - h)/recovery_tau - spending*h
}
