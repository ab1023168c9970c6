: A potassium channel with one gate. The including file's rates() sets n_inf and n_tau.

INCLUDE "rates.inc"

PARAMETER {
    gbar = 0 (pS/um2)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    celsius (degC)
    phi
    n_inf
    n_tau (ms)
}

STATE { n }

INITIAL {
    phi = warming()
    rates()
    n = n_inf
}

BREAKPOINT {
    SOLVE gate METHOD cnexp
    ik = 1e-4*phi*gbar*n*(v - ek)
}

DERIVATIVE gate {
    rates()
    n' = (n_inf - n)/(n_tau/phi)
}
