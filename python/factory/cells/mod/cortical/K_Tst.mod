TITLE Transient potassium channel

NEURON {
    SUFFIX K_Tst
    USEION k READ ek WRITE ik
    RANGE gK_Tstbar, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "shapes.inc"

PARAMETER { gK_Tstbar = 1e-5 (S/cm2) }

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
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
    ik = gK_Tstbar*m*m*m*m*h*(v - ek)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}

PROCEDURE rates() {
    m_inf = logistic((v + 10)/19)
    m_tau = (0.34 + 0.92*exp(-(((v + 81)/59)^2)))/warming()
    h_inf = logistic(-(v + 76)/10)
    h_tau = (8 + 49*exp(-(((v + 83)/23)^2)))/warming()
}
