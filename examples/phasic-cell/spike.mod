TITLE Sodium and potassium currents of the spike, after Traub and Miles (1991)

NEURON {
    SUFFIX spike
    NONSPECIFIC_CURRENT i
    RANGE gna, gk, shift
}

PARAMETER {
    gna = 0.2 (S/cm2)
    gk = 0.02 (S/cm2)
    shift = -60 (mV)  : shifts every rate
}

ASSIGNED { v (mV)  i (mA/cm2)  am  bm  ah  bh  an  bn }

STATE { m h n }

INITIAL {
    rates(v - shift)
    m = am/(am + bm)
    h = ah/(ah + bh)
    n = an/(an + bn)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gna*m^3*h*(v - 45) + gk*n^4*(v + 85)
}

DERIVATIVE gates {
    rates(v - shift)
    m' = am*(1 - m) - bm*m
    h' = ah*(1 - h) - bh*h
    n' = an*(1 - n) - bn*n
}

PROCEDURE rates(w (mV)) {
    am = 1.28*linoid((w - 13)/4)
    bm = 1.4*linoid((40 - w)/5)
    ah = 0.128*exp((17 - w)/18)
    bh = 4/(1 + exp((40 - w)/5))
    an = 0.16*linoid((w - 15)/5)
    bn = 0.5*exp((10 - w)/40)
}

FUNCTION linoid(x) {
    if (fabs(x) < 1e-6) {
        linoid = 1
    } else {
        linoid = x/(1 - exp(-x))
    }
}
