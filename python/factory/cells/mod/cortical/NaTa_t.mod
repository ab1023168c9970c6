TITLE Transient sodium channel of the axon

NEURON {
    SUFFIX NaTa_t
    USEION na READ ena WRITE ina
    RANGE gNaTa_tbar, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "shapes.inc"

PARAMETER { gNaTa_tbar = 1e-5 (S/cm2) }

ASSIGNED {
    v (mV)
    ena (mV)
    ina (mA/cm2)
    m_inf
    m_tau (ms)
    h_inf
    h_tau (ms)
}

STATE { m h }

INITIAL {
    rates()
    m = m_inf
    h = h_inf
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    ina = gNaTa_tbar*m*m*m*h*(v - ena)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}

PROCEDURE rates() {
    LOCAL alpha, beta
    alpha = 0.182*linoid(v + 38, 6)
    beta = 0.124*linoid(-(v + 38), 6)
    m_inf = alpha/(alpha + beta)
    m_tau = 1/(alpha + beta)/warming()
    alpha = 0.015*linoid(-(v + 66), 6)
    beta = 0.015*linoid(v + 66, 6)
    h_inf = alpha/(alpha + beta)
    h_tau = 1/(alpha + beta)/warming()
}
