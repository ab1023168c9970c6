: Shared by the channels of Mainen and Sejnowski (1996), Nature 382:363.

UNITS {
    (mA) = (milliamp)
    (mV) = (millivolt)
    (mM) = (milli/liter)
    (pS) = (picosiemens)
    (um) = (micron)
}

: x / (1 - exp(-x/k)), continued through its removable singularity at x = 0.
FUNCTION linoid(x, k) {
    if (fabs(x) < 1e-6*k) {
        linoid = k + x/2
    } else {
        linoid = x/(1 - exp(-x/k))
    }
}

: The model applies this factor to its conductances as well as to its rates.
FUNCTION warming() {
    warming = 2.3^((celsius - 23)/10)
}
