TITLE Transient sodium channel of the soma and dendrites

NEURON {
    SUFFIX NaTs2_t
    USEION na READ ena WRITE ina
    RANGE gNaTs2_tbar, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "shapes.inc"

PARAMETER { gNaTs2_tbar = 1e-5 (S/cm2) }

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
    ina = gNaTs2_tbar*m*m*m*h*(v - ena)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}

PROCEDURE rates() {
    LOCAL alpha, beta
    alpha = 0.182*linoid(v + 32, 6)
    beta = 0.124*linoid(-(v + 32), 6)
    m_inf = alpha/(alpha + beta)
    m_tau = 1/(alpha + beta)/warming()
    alpha = 0.015*linoid(-(v + 60), 6)
    beta = 0.015*linoid(v + 60, 6)
    h_inf = alpha/(alpha + beta)
    h_tau = 1/(alpha + beta)/warming()
}
