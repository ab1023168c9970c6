TITLE Low-threshold calcium channel

NEURON {
    SUFFIX Ca_LVAst
    USEION ca READ eca WRITE ica
    RANGE gCa_LVAstbar, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "shapes.inc"

PARAMETER { gCa_LVAstbar = 1e-5 (S/cm2) }

ASSIGNED {
    v (mV)
    eca (mV)
    ica (mA/cm2)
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
    ica = gCa_LVAstbar*m*m*h*(v - eca)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}

PROCEDURE rates() {
    m_inf = logistic((v + 40)/6)
    m_tau = (5 + 20*logistic(-(v + 35)/5))/warming()
    h_inf = logistic(-(v + 90)/6.4)
    h_tau = (20 + 50*logistic(-(v + 50)/7))/warming()
}
