TITLE Potassium channel that calcium opens

NEURON {
    SUFFIX SK_E2
    USEION k READ ek WRITE ik
    USEION ca READ cai
    RANGE gSK_E2bar, m_inf, m_tau
}

INCLUDE "shapes.inc"

PARAMETER { gSK_E2bar = 1e-5 (S/cm2) }

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    cai (mM)
    m_inf
    m_tau (ms)
}

STATE { m }

INITIAL {
    rates()
    m = m_inf
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    ik = gSK_E2bar*m*(v - ek)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
}

PROCEDURE rates() {
    m_inf = 1/(1 + exp(4.8*log(0.00043/cai)))
    m_tau = 1
}
