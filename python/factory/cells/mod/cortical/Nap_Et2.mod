TITLE Persistent sodium channel

NEURON {
    SUFFIX Nap_Et2
    USEION na READ ena WRITE ina
    RANGE gNap_Et2bar, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "shapes.inc"

PARAMETER { gNap_Et2bar = 1e-5 (S/cm2) }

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
    ina = gNap_Et2bar*m*m*m*h*(v - ena)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/h_tau
}

PROCEDURE rates() {
    m_inf = logistic((v + 52.6)/4.6)
    m_tau = 6/(0.182*linoid(v + 38, 6) + 0.124*linoid(-(v + 38), 6))/warming()
    h_inf = logistic(-(v + 48.8)/10)
    h_tau = 1/(2.88e-6*linoid(-(v + 17), 4.63) + 6.94e-6*linoid(v + 64.4, 2.63))/warming()
}
