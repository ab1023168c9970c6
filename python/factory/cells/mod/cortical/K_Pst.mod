TITLE Slowly inactivating potassium channel

NEURON {
    SUFFIX K_Pst
    USEION k READ ek WRITE ik
    RANGE gK_Pstbar, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "shapes.inc"

PARAMETER { gK_Pstbar = 1e-5 (S/cm2) }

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
    ik = gK_Pstbar*m*m*h*(v - ek)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}

PROCEDURE rates() {
    m_inf = logistic((v + 11)/12)
    if (v < -60) {
        m_tau = (1.25 + 175.03*exp(0.026*(v + 10)))/warming()
    } else {
        m_tau = (1.25 + 13*exp(-0.026*(v + 10)))/warming()
    }
    h_inf = logistic(-(v + 64)/11)
    h_tau = (360 + (1010 + 24*(v + 65))*exp(-(((v + 85)/48)^2)))/warming()
}
