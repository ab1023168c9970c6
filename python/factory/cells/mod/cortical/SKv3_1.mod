TITLE Fast potassium channel Kv3.1

NEURON {
    SUFFIX SKv3_1
    USEION k READ ek WRITE ik
    RANGE gSKv3_1bar, m_inf, m_tau
}

INCLUDE "shapes.inc"

PARAMETER { gSKv3_1bar = 1e-5 (S/cm2) }

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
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
    ik = gSKv3_1bar*m*(v - ek)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
}

PROCEDURE rates() {
    m_inf = logistic((v - 18.7)/9.7)
    m_tau = 4*logistic((v + 46.56)/44.14)
}
