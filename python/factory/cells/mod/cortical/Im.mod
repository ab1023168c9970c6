TITLE Muscarinic potassium channel

NEURON {
    SUFFIX Im
    USEION k READ ek WRITE ik
    RANGE gImbar, m_inf, m_tau
}

INCLUDE "shapes.inc"

PARAMETER { gImbar = 1e-5 (S/cm2) }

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
    ik = gImbar*m*(v - ek)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
}

PROCEDURE rates() {
    LOCAL alpha, beta
    alpha = 0.0033*exp(0.1*(v + 35))
    beta = 0.0033*exp(-0.1*(v + 35))
    m_inf = alpha/(alpha + beta)
    m_tau = 1/(alpha + beta)/warming()
}
