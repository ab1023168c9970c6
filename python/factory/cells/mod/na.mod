TITLE Fast sodium channel of Mainen and Sejnowski (1996)

NEURON {
    SUFFIX na
    USEION na READ ena WRITE ina
    RANGE gbar, phi, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "rates.inc"

PARAMETER {
    gbar = 0 (pS/um2)
    shift = -10 (mV)
}

ASSIGNED {
    v (mV)
    ena (mV)
    ina (mA/cm2)
    celsius (degC)
    phi
    m_inf
    m_tau (ms)
    h_inf
    h_tau (ms)
}

STATE { m h }

INITIAL {
    phi = warming()
    rates(v + shift)
    m = m_inf
    h = h_inf
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    ina = 1e-4*phi*gbar*m*m*m*h*(v - ena)
}

DERIVATIVE gates {
    rates(v + shift)
    m' = (m_inf - m)/(m_tau/phi)
    h' = (h_inf - h)/(h_tau/phi)
}

PROCEDURE rates(w (mV)) {
    LOCAL alpha, beta
    TABLE m_inf, m_tau, h_inf, h_tau FROM -120 TO 100 WITH 199
    alpha = 0.182*linoid(w + 35, 9)
    beta = 0.124*linoid(-(w + 35), 9)
    m_tau = 1/(alpha + beta)
    m_inf = alpha*m_tau
    h_tau = 1/(0.024*linoid(w + 50, 5) + 0.0091*linoid(-(w + 75), 5))
    h_inf = 1/(1 + exp((w + 65)/6.2))
}
